"""The plain sentences that open a page."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from ..core.record import Finding
from .sources import Said, Source, by_step, leader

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
_MOST_OPEN = 8


@dataclass(frozen=True)
class Question:
    text: str
    answers: Sequence[Said]
    folded: Sequence[Said]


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
    main = {forks[0].name for forks in by_step(sources, leader(sources)).values()}
    return [_question(_QUESTIONS[topic], list(answers.values()), main) for topic, answers in said.items() if answers]


def _question(text: str, answers: Sequence[Said], main: set[str]) -> Question:
    """What only the further forks of a sweep said is folded away, unless it is a problem or a warning."""

    def urgency(said: Said) -> int:
        return (
            0 if said.level == "bad" else 1 if said.level == "warning" or main & {*said.names} or not said.names else 2
        )

    ordered = sorted(answers, key=urgency)
    n = min(_MOST_OPEN, sum(urgency(said) < 2 for said in answers) or 1)
    return Question(text, ordered[:n], ordered[n:])
