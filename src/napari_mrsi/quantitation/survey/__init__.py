"""The survey: the pass over the whole scan that comes before the voxels are fitted.

It estimates what holds for all voxels, from fits of the strongest voxels and from a quick match of
every voxel. Its result is a `ScanModel`. Start reading at run.py.
"""
