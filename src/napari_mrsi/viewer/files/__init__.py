"""Opening files in the viewer, with the dialogs that this may need, and exporting from it."""
