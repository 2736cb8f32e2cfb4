"""The works that steps cite. Each is a line of templates/references.txt, found by its first author and year."""

import re
from pathlib import Path

_YEAR = r"(?:19|20)\d\d[ab]?"
_CITED = re.compile(rf"([A-Z][a-z][\w-]*)(?: et al\.?| (?:and|&) [A-Z][\w'-]+)?(?:'s)?,? \(?({_YEAR})\b")
_LISTED = re.compile(rf"^(([\w-]+) .*?\(({_YEAR})\).*)$", re.MULTILINE)


def citations(text: str) -> set[tuple[str, str]]:
    """The first author and year of each work that the text cites."""
    return set(_CITED.findall(text))


def reference_list(text: str) -> list[str]:
    cited, known = citations(text), (Path(__file__).with_name("templates") / "references.txt").read_text("utf-8")
    return [line for line, author, year in _LISTED.findall(known) if (author, year) in cited]
