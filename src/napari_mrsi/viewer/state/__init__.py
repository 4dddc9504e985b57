"""What is open in a napari viewer (scans, runs and maps), and the runner of background tasks.

Start with `state.State`. Only this package may change an open scan; the other packages read it.
"""
