"""Opening a series or a map. Opening reads the header; values are read a few frames at a time."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from .errors import InputError
from .files import require_file
from .spaces import Grid, Regions, Space
from .tables import read_table

_DAMAGED: tuple[Any, ...] = (EOFError, igzip.BadGzipFile, isal_zlib.error)
_BLOCK_VALUES = 2**21
_SECONDS = {"msec": 1e-3, "usec": 1e-6}


class Image(ABC):
    """`n_frames` frames in a `space`. `tr` is the header's, in seconds, if it has one."""

    path: Path
    space: Space
    n_frames: int
    tr: float | None = None

    @abstractmethod
    def blocks(self) -> Iterator[NDArray[np.float32]]:
        """The frames in order, as (some frames, space.size) arrays."""

    def frames(self) -> Iterator[NDArray[np.float32]]:
        for block in self.blocks():
            yield from block

    def read(
        self, mask: NDArray[np.bool_] | None = None, out: NDArray[np.float32] | None = None
    ) -> NDArray[np.float32]:
        """(frames, values), of all the space or where the flat `mask` is true."""
        if out is None:
            out = np.empty((self.n_frames, self.space.size if mask is None else int(mask.sum())), np.float32)
        start, where = 0, None if mask is None else np.flatnonzero(mask)
        for block in self.blocks():
            out[start : start + len(block)] = block if where is None else block.take(where, axis=1)
            start += len(block)
        return out


class _Nifti(Image):
    def __init__(self, path: Path) -> None:
        import nibabel

        try:
            loaded = nibabel.load(path)
        except (OSError, EOFError, ValueError, zlib.error, nibabel.filebasedimages.ImageFileError) as error:
            raise InputError(path, f"this is not an image that can be read ({error})") from None
        image: Any = loaded
        if not isinstance(loaded, nibabel.Nifti1Image) or not 3 <= image.ndim <= 4:
            raise InputError(path, "it must be a NIfTI image of three or four dimensions")
        header: Any = image.header
        self.path, self._proxy = path, image.dataobj
        self.space = Grid(image.shape[:3], image.affine, int(header["sform_code"] or header["qform_code"] or 1))
        self.n_frames = image.shape[3] if image.ndim == 4 else 1
        if image.ndim == 4 and header["pixdim"][4] > 0:
            self.tr = float(f"{header['pixdim'][4] * _SECONDS.get(header.get_xyzt_units()[1], 1):.7g}")

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        proxy: Any = self._proxy
        size = self.space.size
        count = max(1, _BLOCK_VALUES // size)
        try:
            with igzip.open(self.path) if self.path.suffix == ".gz" else self.path.open("rb") as stream:
                stream.read(proxy.offset)
                for start in range(0, self.n_frames, count):
                    raw = np.empty((min(count, self.n_frames - start), size), proxy.dtype)
                    if stream.readinto(raw.data.cast("B")) < raw.nbytes:
                        raise EOFError(f"it ends before volume {start + len(raw)} of {self.n_frames}")
                    block = raw.astype(np.float32, copy=False)
                    if (proxy.slope, proxy.inter) != (1, 0):
                        block = block * np.float32(proxy.slope) + np.float32(proxy.inter)
                    yield block
                stream.read(1)  # Reaching the end makes gzip verify its checksum.
        except _DAMAGED as error:
            raise InputError(self.path, f"the file is truncated or damaged ({error})") from None


class _RegionTable(Image):
    def __init__(self, path: Path) -> None:
        table = read_table(path)
        self.path, self.space, self.n_frames = path, Regions(table.names), len(table.rows)
        self._values = table.matrix().astype(np.float32)

    def blocks(self) -> Iterator[NDArray[np.float32]]:
        yield self._values


def open_image(path: Path) -> Image:
    require_file(path)
    return _RegionTable(path) if path.suffix.lower() == ".tsv" else _Nifti(path)


def read_mask(path: Path, space: Space) -> NDArray[np.bool_]:
    """A flat mask in `space`: true where the file is neither zero nor NaN."""
    image = open_image(path)
    if image.n_frames != 1:
        raise InputError(path, f"a mask must have one volume, and this has {image.n_frames}")
    if not image.space.matches(space):
        raise InputError(path, f"the mask has {image.space}, but the series has {space}")
    return np.nan_to_num(image.read()[0]) != 0


def write_mask(stem: Path, mask: NDArray[np.bool_], space: Space) -> Path:
    return space.write(stem, [mask], compress=True, dtype=np.uint8)
