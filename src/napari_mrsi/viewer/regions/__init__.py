"""Regions of interest in the viewer, from napari's layers to their measured values.

`layers` creates the layers on which regions are painted, drawn or loaded, and `reading` reads the
regions out of a layer. `rows` keeps the list of regions up to date, and `measuring` their values.
`restoring` brings back the regions of a saved result. `dragging` lets the mouse move the grid, or
the anatomy with its regions.
"""
