"""Corrections for testing many voxels."""
