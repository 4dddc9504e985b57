"""The upper half of the workbench, which shows the selected voxel. Start with `views`."""
