"""Interpolating every slice to one time per volume, with a windowed sinc (Kay et al. 2008, "Data Preprocessing")."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..parallel import chunks, thread_map

HALF_WIDTH = 32  # Volumes. So wide a kernel leaves the spectrum of the noise flat to 0.94 of the Nyquist frequency.
_KAISER_BETA = 6.0
_BAND_ROWS = 128


def shift_matrix(n: int, shift: float) -> Array:
    """The (n, n) matrix that takes samples at 0, 1, ... to values at `shift`, 1 + `shift`, ..., for |shift| <= 1.

    The series is continued past each end by its mirror image, so one end never reaches the other.
    """
    taps = np.arange(-HALF_WIDTH, HALF_WIDTH + 1)
    distance = taps - shift
    kernel = np.sinc(distance) * np.i0(_KAISER_BETA * np.sqrt(1 - (distance / (HALF_WIDTH + 1)) ** 2))
    rows = np.arange(n)[:, None]
    sources = np.pad(np.arange(n), HALF_WIDTH, mode="symmetric")[rows + taps + HALF_WIDTH]
    matrix = np.zeros((n, n), np.float32)
    np.add.at(matrix, (rows, sources), (kernel / kernel.sum()).astype(np.float32))
    return matrix


def shift_series(y: Array, shift: float) -> Array:
    """(volumes, voxels) as if sampled `shift` volumes later. A NaN stays where it is, and a constant stays exact."""
    finite = np.isfinite(y)
    if not finite.all():
        mean = np.where(finite, y, 0).sum(axis=0) / np.maximum(finite.sum(axis=0), 1).astype(np.float32)
        return np.where(finite, shift_series(np.where(finite, y, mean), shift), np.nan)
    matrix, change = shift_matrix(len(y), shift), y - y[0]
    shifted = np.empty_like(change)
    for rows in chunks(len(y), _BAND_ROWS):
        band = slice(max(rows.start - HALF_WIDTH, 0), rows.stop + HALF_WIDTH)
        np.matmul(matrix[rows, band], change[band], out=shifted[rows])
    shifted += y[0]
    return shifted


def correct_slice_timing(
    series: Array, slice_times: Sequence[float], tr: float, *, axis: int = 2, reference: float = 0.0, copy: bool = True
) -> Array:
    """An (x, y, z, volumes) series as if every slice along `axis` were taken `reference` seconds into its volume.

    `slice_times` are seconds into the volume, in any order; equal times are multiband.
    """
    if len(slice_times) != series.shape[axis]:
        raise ValueError(f"there are {len(slice_times)} slice times for {series.shape[axis]} slices")
    corrected = np.array(series, np.float32, copy=copy or None)
    slices = np.moveaxis(corrected.T, 3 - axis, 0)

    def correct(index: int) -> None:
        if shift := (reference - slice_times[index]) / tr:
            frames = slices[index]
            frames[:] = shift_series(frames.reshape(len(frames), -1), shift).reshape(frames.shape)

    thread_map(correct, range(len(slices)))
    return corrected
