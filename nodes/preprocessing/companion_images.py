"""Opening an image that was recorded beside a run."""

from ...formats.errors import InputError
from ...formats.images import Image, open_image
from ...formats.spaces import Grid
from ..core.things import Companion


def open_volume(companion: Companion, what: str) -> tuple[Image, Grid]:
    """The image, which must be one volume, and its grid."""
    image = open_image(companion.path)
    if not isinstance(image.space, Grid) or image.n_frames != 1:
        has = f"{image.n_frames} volumes" if isinstance(image.space, Grid) else image.space
        raise InputError(companion.path, f"{what} must be one volume, and this has {has}")
    return image, image.space
