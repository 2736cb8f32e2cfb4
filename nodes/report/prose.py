"""The methods paragraph, written from the sentences of the steps that ran."""

import re
from collections.abc import Sequence

from ... import __version__
from .sources import Source, by_step

_NUMBER = re.compile(r"(?<![\w.])(\d+(?:,\d{3})*(?:\.\d+)?)(?!\w)")
_CITATION = re.compile(r"(\([^()]*\d{4}[a-z]?\))")


def methods_paragraph(sources: Sequence[Source]) -> str:
    """Each sentence once. Where the forks of a sweep differ only in numbers, one sentence lists the numbers."""
    sentences: dict[str, None] = {}
    for forks in by_step(sources).values():
        shapes: dict[tuple[object, ...], list[list[str]]] = {}
        for fork in forks:
            for place, sentence in enumerate(fork.record.methods):
                parts = _split(sentence)
                shapes.setdefault((place, *parts[::2]), []).append(parts)
        for shape in sorted(shapes, key=lambda shape: str(shape[0]).zfill(4)):
            sentences["".join(map(_either, zip(*shapes[shape], strict=True)))] = None
    return " ".join([f"The analysis was carried out with hemofit {__version__}.", *sentences])


def _split(sentence: str) -> list[str]:
    """Words and numbers in turn. A citation's year counts as a word."""
    parts = [""]
    for index, piece in enumerate(_CITATION.split(sentence)):
        first, *rest = [piece] if index % 2 else _NUMBER.split(piece)
        parts[-1] += first
        parts += rest
    return parts


def _either(values: Sequence[str]) -> str:
    *others, last = dict.fromkeys(values)
    return f"{', '.join(others)} or {last}" if others else last
