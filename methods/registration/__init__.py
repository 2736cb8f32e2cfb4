"""Bringing images into register. A volume is an (x, y, z) array with an affine from voxels to the world, in mm."""
