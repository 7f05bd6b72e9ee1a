"""From what is wrong with a map, and what its warnings say, to a verdict."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .judge import Measure, Symptom

RIGHT, WARNED, FALSE_ALARM, SILENT, CRASHED, TOO_SLOW = VERDICTS = (
    "right", "wrong and warned", "false alarm", "silently wrong", "crashed", "too slow",
)  # fmt: skip
SKIPPED = "skipped"

_EVERYTHING = frozenset(Symptom)
_ERROR_BARS = frozenset({Symptom.ERRORS, Symptom.LARGE_SCALES})
_CHANGES_IN_TIME = ("drift", "nightly_gains", "transmission", "pointing")


@dataclass(frozen=True)
class Facts:
    """What is so of the data, for a warning to be checked against."""

    faults: Collection[str] = ()
    dead_detectors: Collection[str] = ()
    dropped_detectors: Collection[str] = ()  # by the run
    disconnected: bool = False

    @property
    def true_topics(self) -> set[str]:
        """Of warnings that tell of the data, and not of the map."""
        holds = {"dropped": set(self.dropped_detectors) <= set(self.dead_detectors), "disconnected": self.disconnected}
        return {topic for topic, true in holds.items() if true}


class Topic(NamedTuple):
    name: str
    pattern: str
    about: frozenset[Symptom]
    causes: tuple[str, ...] = ()  # that it names. If one is there, it is about whatever that did to the map.


TOPICS = (
    Topic("lost signal", r"Signal was lost|The map holds only|signal is lost to pixelisation", _EVERYTHING),
    Topic("sigma not converged", r"The solves for sigma did not converge", _ERROR_BARS),
    Topic("not converged", r"did not converge", _EVERYTHING),
    Topic("clipped", r"are clipped at the end", _EVERYTHING),
    Topic("offsets", r"offsets did not settle", _ERROR_BARS | {Symptom.SIGNAL}),
    Topic("halves", r"The two halves of the data disagree", _ERROR_BARS, _CHANGES_IN_TIME),
    Topic(
        "parts",
        r"The observations disagree|The detectors disagree|The scan directions disagree",
        _ERROR_BARS | {Symptom.SIGNAL},
    ),
    Topic("not white", r"The whitened residual is not white", _ERROR_BARS | {Symptom.NOISE}),
    Topic("free modes", r"unconstrained, besides the mean|The data cannot tell", _ERROR_BARS),
    Topic("disconnected", r"disconnected patches that no scan links", frozenset({Symptom.LARGE_SCALES})),
    Topic("dropped", r"It was dropped", frozenset()),
    Topic("reversed", r"is reversed against the other detectors", frozenset()),
)
_OTHER = Topic("other", "", frozenset())


def topic_of(warning: str) -> Topic:
    return next((topic for topic in TOPICS if re.search(topic.pattern, warning)), _OTHER)


def leading_symptom(measures: Sequence[Measure]) -> Symptom | None:
    failed = {measure.symptom for measure in measures if measure.fails}
    return next((symptom for symptom in Symptom if symptom in failed), None)


def verdict(measures: Sequence[Measure], warnings: Sequence[str], facts: Facts) -> str:
    topics = [topic_of(warning) for warning in warnings]
    if (symptom := leading_symptom(measures)) is None:
        return RIGHT if {topic.name for topic in topics} <= facts.true_topics else FALSE_ALARM
    told = any(symptom in topic.about or set(topic.causes) & set(facts.faults) for topic in topics)
    return WARNED if told else SILENT
