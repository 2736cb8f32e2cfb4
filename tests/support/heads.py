"""Real heads moved by known amounts, with code that shares nothing with the product's registration."""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

STUDYFORREST = "task/studyforrest/bold.nii.gz"
IN_DEGREES = np.array([1, 1, 1, *[180 / np.pi] * 3])


def real_volume(data, index=5):
    """One volume of a raw run on an oblique grid, scaled to a brightness near 1000, and its affine."""
    image = nib.load(data / STUDYFORREST)
    volume = np.asarray(image.dataobj[..., index], np.float32)
    return volume * np.float32(1000 / np.percentile(volume, 90)), image.affine


def centre_of(shape, affine):
    return nib.affines.apply_affine(affine, (np.array(shape[:3]) - 1) / 2)


def pose(movement, centre):
    """From mm and degrees, in the documented convention."""
    rotation = Rotation.from_euler("xyz", movement[3:], degrees=True).as_matrix()
    return nib.affines.from_matvec(rotation, centre + movement[:3] - rotation @ centre)


def move(volume, affine, movement, shape=None, onto=None, order=3, mode="constant"):
    """The head after `movement`, as seen on its own grid or on the grid of `shape` and `onto`."""
    moved = pose(np.asarray(movement, float), centre_of(volume.shape, affine))
    matrix = np.linalg.inv(affine) @ np.linalg.inv(moved) @ (affine if onto is None else onto)
    return ndimage.affine_transform(volume, matrix, output_shape=shape, order=order, mode=mode)


def save(path, values, affine, tr=2.0):
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = tr
    nib.save(image, path)
    return str(path)
