"""The one place where a text file is decoded."""

from pathlib import Path

from .errors import InputError
from .files import require_file


def read_text(path: Path) -> str:
    require_file(path)
    try:
        return path.read_text("utf-8-sig")
    except UnicodeDecodeError as error:
        raise InputError(path, f"byte {error.start} is not UTF-8 text; save the file as UTF-8") from None
