"""The plain sentences that open a page."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

from ...methods.errors import listed
from ..core.record import Level, Topic
from ..core.verdict import AUDIT_OF
from .sources import Source, by_step, leader

Asked = Topic | Literal["attention"]

_QUESTIONS: dict[Asked, str] = {
    "data": "Is the data usable?",
    "model": "Which model predicted best?",
    "audit": "Did the p values hold on null data?",
    "result": "What was found?",
    "attention": "What needs attention?",
}
_UNANSWERED: dict[Asked, str] = {
    "model": "No models were compared. A cross_validation step compares them on data that they did not see.",
    "audit": "This was not checked. A null_audit step measures how often these tests fire when there is no task.",
}
_MOST_OPEN = 8


@dataclass
class Said:
    """An answer, and the steps that gave it. An `open` one says what is not known."""

    topic: Asked
    level: Level | Literal["warning", "open"]
    text: str
    names: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Question:
    text: str
    answers: Sequence[Said]
    folded: Sequence[Said]


def answers(sources: Sequence[Source], own: Iterable[Said] = (), null: Sequence[Source] = ()) -> list[Said]:
    """What the report and the steps say, each once, and then what they leave open. `null` steps only warn."""
    said = {(answer.topic, answer.text): answer for answer in own}
    for source in (*sources, *null):
        found = [Said(**vars(finding)) for finding in source.record.findings if source not in null]
        for answer in (*found, *(Said("attention", "warning", text) for text in source.record.warnings)):
            said.setdefault((answer.topic, answer.text), answer).names.append(source.name)
    topics = {topic for topic, _ in said}
    fitted = any(source.files("model") for source in sources)
    unanswered = [Said(topic, "open", text) for topic, text in _UNANSWERED.items() if fitted and topic not in topics]
    return [*said.values(), *unanswered, *_reach_of_audit(sources)]


def _reach_of_audit(sources: Sequence[Source]) -> Iterator[Said]:
    """One fit's audit must not vouch for another, and the counts of a fit that failed it must not stand unmarked."""
    figures = {name: value for source in sources for name, value in source.record.figures.items()}
    audited = {source: figures[key] for source in sources if (key := AUDIT_OF + source.name) in figures}
    covered = {*audited, *(source.fit for source in audited)}
    if audited and (left := [_title(source) for source in sources if _has_p(source) and source not in covered]):
        yield Said("audit", "open", f"Not audited: {listed(left)}.")
    for step, fit in {source.step: source.fit.step for source in audited if source.fit}.items():
        yield Said("audit", "note", f"The audit of {step} covers its fit, {fit}.")
    failed = [source for source, verdict in audited.items() if verdict == "liberal"]
    failed += [source for source in sources if source.fit in failed and source not in audited]
    if shown := [_title(source) for source in failed if _has_p(source)]:
        yield Said("result", "bad", f"Expect false positives from {listed(shown)}: the p values failed the audit.")


def _has_p(source: Source) -> bool:
    tests = source.files("model") or source.fit
    return bool(tests) and any(product.after.get("stat") == "p" for product in source.record.products)


def _title(source: Source) -> str:
    return f"{source.name} (of {source.fit.step})" if source.fit else source.name


def questions(said: Sequence[Said], sources: Sequence[Source]) -> list[Question]:
    """The answers by question, the bad ones first."""
    main = {forks[0].name for forks in by_step(sources, leader(sources)).values()}
    if said and all(answer.topic != "attention" for answer in said):
        bad = any(answer.level == "bad" for answer in said)
        said = [*said, Said("attention", "note", "The problems above." if bad else "No step gave a warning.")]
    asked = {text: [answer for answer in said if answer.topic == topic] for topic, text in _QUESTIONS.items()}
    return [_question(text, its_answers, main) for text, its_answers in asked.items() if its_answers]


def _question(text: str, said: Sequence[Said], main: set[str]) -> Question:
    """What only the further forks of a sweep said is folded away, unless it is a problem or a warning."""

    def urgency(answer: Said) -> int:
        if answer.level == "bad":
            return 0
        return 1 if answer.level == "warning" or not answer.names or main & {*answer.names} else 2

    ordered = sorted(said, key=urgency)
    n = min(_MOST_OPEN, sum(urgency(answer) < 2 for answer in said) or 1)
    return Question(text, ordered[:n], ordered[n:])
