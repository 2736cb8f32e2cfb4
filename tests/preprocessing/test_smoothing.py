import numpy as np
import pytest
from scipy import ndimage

from hemofit.methods.preprocessing.smoothing import smooth_in_mask
from support.heads import real_volume, save
from support.studies import analyse, image


def test_a_point_spreads_to_the_stated_width_in_mm_on_unequal_voxels():
    point, sizes = np.zeros((41, 31, 25, 1)), np.array([1.5, 2, 3])
    point[20, 15, 12] = 1
    spread = smooth_in_mask(point, np.ones(point.shape[:3], bool), sizes, 8)[..., 0]
    for axis, distance in enumerate(np.indices(spread.shape) - np.reshape([20, 15, 12], (3, 1, 1, 1))):
        assert 2.3548 * sizes[axis] * np.sqrt(np.sum(spread * distance**2)) == pytest.approx(8, rel=0.005)


def test_nothing_outside_the_mask_leaks_in_or_is_changed():
    mask = np.zeros((12, 12, 1), bool)
    mask[3:9, 2:7], mask[5, 4] = True, False
    series = np.where(mask, 100.0, 5000)[..., None] * [1, 2]
    series[5, 4] = np.nan
    np.testing.assert_allclose(smooth_in_mask(series, mask, np.array([3, 3, 3]), 9), series, rtol=1e-5)


def test_the_step_agrees_with_scipy_inside_a_real_brain(data, tmp_path):
    volume, affine = real_volume(data)
    series = volume[..., None] + np.random.default_rng(0).normal(0, 10, (*volume.shape, 3))
    steps = {"smoothing": {"fwhm": 6, "save": True}, "brain_mask": None}
    analyse(tmp_path, [{"bold": save(tmp_path / "bold.nii", series, affine)}], steps)
    smoothed, mask = (image(tmp_path / "results", name) for name in ("*smoothing_bold.nii.gz", "*_mask.nii.gz"))
    expected = ndimage.gaussian_filter(series[..., 1], 6 / 2.3548 / np.array([3, 3, 3.3]))
    deep = ndimage.binary_erosion(mask, np.ones((3, 3, 3)), iterations=3)
    assert deep.sum() > 10000
    np.testing.assert_allclose(smoothed[deep, 1], expected[deep], rtol=1e-3)
    np.testing.assert_allclose(smoothed[mask == 0], series[mask == 0], rtol=1e-5)
