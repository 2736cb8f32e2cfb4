"""The works that steps cite."""

import re

_CITED = re.compile(r"([A-Z][\w'-]+)(?: et al\.?| (?:and|&) [A-Z][\w'-]+)?(?:'s)?,? \(?((?:19|20)\d\d[ab]?)\b")

# By first author and year.
REFERENCES = {
    "Dale 1999": "Dale AM (1999). Optimal experimental design for event-related fMRI. Human Brain Mapping 8:109–114.",
    "Kay 2008": "Kay KN, David SV, Prenger RJ, Hansen KA, Gallant JL (2008). Modeling low-frequency fluctuation and "
    "hemodynamic response timecourse in event-related fMRI. Human Brain Mapping 29:142–156.",
}


def citations(text: str) -> list[str]:
    """The first author and year of each work that the text cites."""
    return sorted({f"{author} {year}" for author, year in _CITED.findall(text)})


def reference_list(text: str) -> list[str]:
    return [REFERENCES[key] for key in citations(text) if key in REFERENCES]
