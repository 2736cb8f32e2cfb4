"""JSON files."""

import json
from pathlib import Path
from typing import Any

from .errors import InputError
from .files import write_text
from .text import read_text


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(read_text(path))
    except json.JSONDecodeError as error:
        raise InputError(path, f"this is not valid JSON ({error.msg})", error.lineno) from None
    if not isinstance(content, dict):
        raise InputError(path, "it must hold one JSON object, in braces")
    return content


def write_json(path: Path, content: object, indent: int | None = 2) -> Path:
    """Write JSON. NumPy values and paths become plain ones."""
    return write_text(path, json.dumps(content, indent=indent, ensure_ascii=False, default=_plain) + "\n")


def _plain(value: Any) -> object:
    if isinstance(value, Path):
        return str(value)
    if hasattr(value, "tolist"):
        return value.tolist()
    raise TypeError(f"{type(value).__name__} cannot be written as JSON")


def split_extension(path: Path) -> tuple[str, str]:
    """The name without and with its whole extension, such as `.nii.gz`."""
    double = (".nii.gz", ".tsv.gz", ".dtseries.nii", ".dscalar.nii", ".func.gii")
    extension = next((end for end in double if path.name.lower().endswith(end)), path.suffix)
    return path.name[: len(path.name) - len(extension)], extension


def sidecar_of(path: Path) -> Path:
    return path.with_name(split_extension(path)[0] + ".json")
