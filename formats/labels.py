"""Names as they appear in BIDS file names."""

import re
import unicodedata
from collections.abc import Iterable

_LONGEST = 60


def label(name: str) -> str:
    """Letters and digits only, in camelCase.

    >>> label("go left"), label("été"), label("slice_timing")
    ('goLeft', 'ete', 'sliceTiming')
    """
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    first, *rest = re.findall(r"[A-Za-z0-9]+", plain) or ["x"]
    return (first + "".join(word[0].upper() + word[1:] for word in rest))[:_LONGEST]


def labels(names: Iterable[str]) -> dict[str, str]:
    """A label per name, distinct even where file names ignore case. A name that is a label already keeps it."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(set(names), key=lambda name: (label(name) != name, name)):
        candidate, number = label(name), 1
        while candidate.casefold() in taken:
            number += 1
            candidate = f"{label(name)}V{number}"
        taken.add(candidate.casefold())
        found[name] = candidate
    return found
