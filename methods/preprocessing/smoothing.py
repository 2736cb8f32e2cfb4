"""Gaussian smoothing within a mask."""

import numpy as np
import scipy

from ..arrays import Array
from ..parallel import thread_map

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


def smooth_in_mask(series: Array, mask: Array, voxel_mm: Array, fwhm_mm: float, copy: bool = True) -> Array:
    """An (x, y, z, volumes) series with each voxel of the mask a Gaussian-weighted mean of voxels of the mask.

    The weights sum to 1 at the edge too, so nothing outside leaks in or dims it. Other voxels are left as they are.
    """
    result = np.array(series, np.float32, copy=copy or None)
    box = scipy.ndimage.find_objects(mask.astype(np.uint8))[0]
    inside, sigmas = mask[box].T, (fwhm_mm / FWHM_PER_SIGMA / np.asarray(voxel_mm))[::-1]

    def summed(values: Array | np.float32) -> Array:
        return scipy.ndimage.gaussian_filter(np.where(inside, values, 0), sigmas, mode="constant")[inside]

    total = summed(np.float32(1))

    def smooth(volume: Array) -> None:
        volume[inside] = summed(volume) / total

    thread_map(smooth, result[box].T)
    return result
