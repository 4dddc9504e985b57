"""Kinetic models, which are fitted to the amplitudes of a time course.

`recovery`, `pyruvate` and `uptake` each hold one model. `rates` applies the chosen model to the
voxels and the regions of a scan.
"""
