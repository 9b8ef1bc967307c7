"""Reconstruction on voxels: the methods that an INR has to beat."""
