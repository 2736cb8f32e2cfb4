"""Names as they appear in BIDS file names."""

import re
import unicodedata
import zlib
from collections.abc import Iterable

_LONGEST = 60
# Signs that tell names apart. A hyphen between two letters or digits is only a hyphen.
_SPELLED = {
    r"(?<=\d)\.(?=\d)": "p",
    r"\+": " plus ",
    r"(?<![^\W_])-|-(?![^\W_])|\u2212": " minus ",
    ">": " gt ",
    r"(?<!^)<|<(?= ?\d)": " lt ",  # At the start it is a bracket, unless a number follows.
}


def label(name: str) -> str:
    """Letters and digits only, in camelCase. A name that loses letters that way gets a checksum in their place.

    >>> label("go left"), label("été"), label("slice_timing"), label("CS-"), label("fir[window=2.5]"), label("дом")
    ('goLeft', 'ete', 'sliceTiming', 'CSMinus', 'firWindow2p5', 'xecc04363')
    """
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    for sign, word in _SPELLED.items():
        plain = re.sub(sign, word, plain)
    first, *rest = re.findall(r"[A-Za-z0-9]+", plain) or ["x"]
    text = first + "".join(word[0].upper() + word[1:] for word in rest)
    if len(text) > _LONGEST or any(c.isalnum() and not c.isascii() for c in plain):
        return f"{text[: _LONGEST - 8]}{zlib.crc32(name.encode(errors='replace')):08x}"
    return text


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
