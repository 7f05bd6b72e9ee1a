"""Which finder is asked next.

The search goes through *phases*. In each, the finders take turns, round after round, until all in a row have had
nothing to add. A finder keeps its turn for as long as it has proposals.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self


class Finder(NamedTuple):
    name: str
    find: Callable[[Any], Any]  # from a Fit to a Proposal, or None
    most_changes: int
    should_rest: bool = False  # before it has made that many. Otherwise they are all that it is meant to make.


class Phase(NamedTuple):
    finders: Sequence[Finder]
    rounds: int
    most_iterations: int  # of the noise, after each change


@dataclass(frozen=True)
class Agenda:
    phase: int = 0
    turn: int = -1  # counted through the phase's rounds
    turn_is_open: bool = False
    content: int = 0  # finders in a row that have nothing to add
    changes: Mapping[str, int] = field(default_factory=dict)  # how many each finder has made
    # By function, since two finders may share one: the fit's age when it last had nothing to add.
    content_at: Mapping[str, int] = field(default_factory=dict)
    unfinished: Sequence[str] = ()  # finders that were cut short

    @property
    def has_begun(self) -> bool:
        return (self.phase, self.turn) != (0, -1)

    def finder(self, phases: Sequence[Phase]) -> Finder | None:
        """Whose turn it is. None before the first turn and after the last."""
        if self.turn < 0 or self.phase == len(phases):
            return None
        finders = phases[self.phase].finders
        return finders[self.turn % len(finders)]

    def age(self, iterations: int) -> int:
        """It grows whenever the fit changes."""
        return iterations + sum(self.changes.values())

    def next_turn(self, phases: Sequence[Phase], iterations: int) -> Self:
        """That of the next finder which may still make a change, and has not seen this very fit."""
        agenda = self._moved_on(phases)
        while (finder := agenda.finder(phases)) is not None and (
            agenda.changes.get(finder.name, 0) >= finder.most_changes
            or agenda.content_at.get(finder.find.__name__) == agenda.age(iterations)
        ):
            agenda = agenda._moved_on(phases)
        return replace(agenda, turn_is_open=finder is not None)

    def _moved_on(self, phases: Sequence[Phase]) -> Self:
        finders, rounds, _ = phases[self.phase]
        all_content = self.content == len(finders)
        if not all_content and self.turn + 1 < rounds * len(finders):
            return replace(self, turn=self.turn + 1, content=self.content + 1)
        cut_short = ["further faults"] * (rounds > 1 and not all_content)
        return replace(self, phase=self.phase + 1, turn=0, content=1, unfinished=(*self.unfinished, *cut_short))

    def after_nothing(self, finder: Finder, iterations: int) -> Self:
        content_at = {**self.content_at, finder.find.__name__: self.age(iterations)}
        return replace(self, turn_is_open=False, content_at=content_at)

    def after_change(self, finder: Finder, ends_turn: bool, minor: bool) -> Self:
        count = self.changes.get(finder.name, 0) + 1
        at_limit = count >= finder.most_changes
        # The others must look again. So must this one, unless it goes on now until it is content.
        content = self.content if minor else int(not ends_turn)
        return replace(
            self,
            turn_is_open=not (ends_turn or at_limit),
            content=content,
            changes={**self.changes, finder.name: count},
            unfinished=(*self.unfinished, *[finder.name] * (at_limit and finder.should_rest)),
        )
