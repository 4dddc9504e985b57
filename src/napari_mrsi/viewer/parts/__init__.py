"""Small parts that the panels share: widgets, forms, plots, colours, notifications and texts.

None of them uses the viewer's `State`.
"""
