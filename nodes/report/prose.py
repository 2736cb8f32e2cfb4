"""The methods paragraph, written from the sentences of the steps that ran."""

import re
from collections import Counter
from collections.abc import Sequence

from ... import __version__
from .sources import Source, by_step

_NUMBER = re.compile(r"(?<![\w.])(\d+(?:,\d{3})*(?:\.\d+)?)(?!\w)")
_CITATION = re.compile(r"(\([^()]*\d{4}[a-z]?\))")


def methods_paragraph(sources: Sequence[Source]) -> str:
    """Each sentence once, with the models that it is true of unless that is all of them."""
    steps: dict[str, list[str]] = {}
    for step, forks in by_step(sources).items():
        for sentence in _merged(forks):
            steps.setdefault(sentence, []).append(step)
    models = {source.step for source in sources if source.files("model")}
    shared = [sentence for sentence, said in steps.items() if len(models) > 1 and set(said) == models]
    last = max((place for place, said in enumerate(steps.values()) if models & set(said)), default=0)
    ordered = sorted(enumerate(steps), key=lambda item: last + 0.5 if item[1] in shared else item[0])
    fits = {source.step: (source.fit or source).step for source in sources}
    of = {sentence: dict.fromkeys(fits[step] for step in said) for sentence, said in steps.items()}
    sentences = [
        f"{sentence.removesuffix('.')} [{', '.join(of[sentence])}]." if set(of[sentence]) < models else sentence
        for _, sentence in ordered
    ]
    return " ".join([f"The analysis was carried out with hemofit {__version__}.", *sentences])


def _merged(forks: Sequence[Source]) -> list[str]:
    """The forks' sentences. Where they differ only in numbers, one sentence lists the numbers."""
    shapes: dict[tuple[int, tuple[str, ...]], list[list[str]]] = {}
    places: dict[tuple[int, tuple[str, ...]], int] = {}
    for fork in forks:
        repeats: Counter[tuple[str, ...]] = Counter()
        for place, parts in enumerate(map(_split, fork.record.methods)):
            repeats[words := tuple(parts[::2])] += 1
            shapes.setdefault((repeats[words], words), []).append(parts)
            places.setdefault((repeats[words], words), place)
    merged = ("".join(map(_either, zip(*shapes[key], strict=True))) for key in sorted(places, key=places.__getitem__))
    return list(dict.fromkeys(merged))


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
