"""Where the columns of a series live, and how values there are written."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .errors import counted
from .files import writing
from .tables import write_table


class Space(ABC):
    """A frame (a volume, or a row of regions) is a flat vector of `size` values."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def matches(self, other: "Space") -> bool:
        """Whether frames of the two can be compared value by value."""

    @abstractmethod
    def write(
        self,
        stem: Path,
        frames: Iterable[NDArray[Any]],
        n_frames: int | None = None,
        *,
        step: float | None = None,
        compress: bool = False,
        dtype: DTypeLike = np.float32,
    ) -> Path:
        """Write `n_frames` frames, `step` seconds apart, to `stem` plus this space's extension.

        With `n_frames` None, `frames` holds one frame, which is a map.
        """


@dataclass(frozen=True, eq=False)
class Grid(Space):
    """Voxels, flattened in Fortran order as NIfTI stores them. `code` is NIfTI's name for the world space."""

    shape: tuple[int, int, int]
    affine: NDArray[np.float64]
    code: int = 1

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __str__(self) -> str:
        sizes = " x ".join(f"{size:.3g}" for size in np.linalg.norm(self.affine[:3, :3], axis=0))
        origin = ", ".join(f"{value:.1f}" for value in self.affine[:3, 3])
        return f"{' x '.join(map(str, self.shape))} voxels of {sizes} mm from ({origin})"

    def matches(self, other: Space) -> bool:
        return (
            isinstance(other, Grid) and self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)
        )

    def unflatten(self, frames: NDArray[Any]) -> NDArray[Any]:
        """A view of one frame as (x, y, z), or of (frames, size) as (x, y, z, frames)."""
        return frames.reshape(*frames.shape[:-1], *self.shape[::-1]).T

    def flatten(self, volumes: NDArray[Any]) -> NDArray[Any]:
        """The inverse of `unflatten`."""
        return volumes.T.reshape(*volumes.shape[3:], self.size)

    def write(
        self,
        stem: Path,
        frames: Iterable[NDArray[Any]],
        n_frames: int | None = None,
        *,
        step: float | None = None,
        compress: bool = False,
        dtype: DTypeLike = np.float32,
        scaling: tuple[float, float] = (1, 0),
    ) -> Path:
        """`scaling` is the slope and intercept that a reader is to apply to the frames."""
        import nibabel

        shape = self.shape if n_frames is None else (*self.shape, n_frames)
        header = nibabel.Nifti1Header() if max(shape) < 2**15 else nibabel.Nifti2Header()
        header.set_data_shape(shape)
        header.set_data_dtype(dtype)
        header.set_sform(self.affine, self.code)
        header.set_qform(self.affine, self.code)
        header.set_xyzt_units("mm", "sec")
        header.set_slope_inter(*scaling)
        header["pixdim"][4] = step or 1
        path, written = stem.with_name(stem.name + (".nii.gz" if compress else ".nii")), 0
        with writing(path, compress) as stream:
            header.write_to(stream)
            for frame in frames:
                stream.write(np.ascontiguousarray(frame, dtype).data.cast("B"))
                written += frame.size
            if written != np.prod(shape):
                raise ValueError(f"{path}: {written} values were given for an image of shape {shape}")
        return path


@dataclass(frozen=True)
class Regions(Space):
    """Named regions: the columns of a table."""

    names: tuple[str, ...]

    @property
    def size(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        return f"{counted(self.size, 'region')} ({', '.join(self.names[:3])}{', ...' * (self.size > 3)})"

    def matches(self, other: Space) -> bool:
        return self == other

    def write(
        self,
        stem: Path,
        frames: Iterable[NDArray[Any]],
        n_frames: int | None = None,
        *,
        step: float | None = None,
        compress: bool = False,
        dtype: DTypeLike = np.float32,
    ) -> Path:
        rows = (np.asarray(frame, dtype).tolist() for frame in frames)
        return write_table(stem.with_name(stem.name + ".tsv"), self.names, rows)
