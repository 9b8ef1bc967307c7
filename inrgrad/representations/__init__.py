"""What a solver fits: voxels, or a network behind the layer."""
