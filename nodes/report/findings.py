"""The plain sentences that open a page."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..core.record import Finding
from .sources import Said, Source

_QUESTIONS = {
    "data": "Is the data usable?",
    "model": "Which model predicted best?",
    "audit": "Did the p values hold on null data?",
    "result": "What was found?",
    "attention": "What needs attention?",
}
_UNANSWERED = {
    "model": "No models were compared. A cross_validation step compares them on data that they did not see.",
    "audit": "This was not checked. A null_audit step measures how often these tests fire when there is no task.",
}
_URGENCY = {"bad": 0, "note": 1, "good": 1}


@dataclass(frozen=True)
class Question:
    text: str
    answers: Sequence[Said]


def questions(sources: Sequence[Source], own: Iterable[Finding] = (), null: Sequence[Source] = ()) -> list[Question]:
    """The findings by question, each once, the bad ones first. `own` are the report's; `null` steps only warn."""
    said: dict[str, dict[str, Said]] = {topic: {} for topic in _QUESTIONS}
    for finding in own:
        said[finding.topic][finding.text] = Said(finding.text, finding.level)
    for source in sources:
        for finding in source.record.findings:
            said[finding.topic].setdefault(finding.text, Said(finding.text, finding.level)).names.append(source.name)
    for source in (*sources, *null):
        for text in source.record.warnings:
            said["attention"].setdefault(text, Said(text, "warning")).names.append(source.name)
    if any(source.files("model") for source in sources):
        for topic, text in _UNANSWERED.items():
            said[topic] = said[topic] or {text: Said(text, "open")}
    return [
        Question(_QUESTIONS[topic], sorted(answers.values(), key=lambda answer: _URGENCY.get(answer.level, 1)))
        for topic, answers in said.items()
        if answers
    ]
