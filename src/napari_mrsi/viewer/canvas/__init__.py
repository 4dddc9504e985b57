"""What the plugin draws on napari's canvas, and what the mouse and the keys do there.

`scene.Scene` creates the objects that draw the layers. `placing` explains the coordinates.
"""
