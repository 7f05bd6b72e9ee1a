"""Which finder is asked next. In each *phase* they take turns, and one keeps its turn while it has proposals."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

_PATIENCE = 4  # changes. A finder that makes more may be chasing the fault of the one that waits.


class Finder(NamedTuple):
    name: str
    find: Callable[[Any], Any]  # from a Fit to a Proposal, or None
    most_changes: int
    should_rest: bool = False  # before it has made that many. Otherwise they are all that it is meant to make.
    shapes_noise: bool = False  # it has no say when the noise is given
    waits_for: str = ""  # the finder before it, whose fault looks like its own, and which may first come to rest
    of_the_season: bool = False  # it sees more in all observations together than in each alone
    restarts_round: bool = False  # when it has done, since noise and slack have taken up its fault and must let go


class Phase(NamedTuple):
    finders: Sequence[Finder]
    goes_round: bool  # until all in a row have had nothing to add. Otherwise each has one turn.
    most_iterations: int  # of the noise, after each change
    most_solver_iterations: int  # in each of those. The next solve goes on from where one stops.


@dataclass(frozen=True)
class Agenda:
    phase: int = 0
    turn: int = 0  # counted through the phase's rounds
    content: int = 0  # finders in a row that have nothing to add
    changes: Mapping[str, int] = field(default_factory=dict)  # how many each finder has made
    last_change: str = "first estimate"

    def due(self, phases: Sequence[Phase]) -> tuple[Self, Finder | None]:
        """Moved on to the next finder that may still make a change. There is none after the last phase."""
        agenda = self
        while agenda.phase < len(phases):
            finders, goes_round, *_ = phases[agenda.phase]
            if (agenda.content if goes_round else agenda.turn) >= len(finders):
                agenda = replace(agenda, phase=agenda.phase + 1, turn=0, content=0)
            elif self._is_spent(finder := finders[agenda.turn % len(finders)]):
                agenda = agenda.after_nothing(finder)
            elif agenda._must_wait(finder):
                agenda = replace(agenda, turn=agenda.turn + 1)
            else:
                return agenda, finder
        return agenda, None

    def after_nothing(self, finder: Finder) -> Self:
        if finder.restarts_round and finder.name == self.last_change and not self.content:
            return replace(self, turn=0)
        return replace(self, turn=self.turn + 1, content=self.content + 1)

    def after_change(self, finder: Finder, ends_turn: bool, minor: bool) -> Self:
        moved = self.after_nothing(finder) if minor else replace(self, turn=self.turn + ends_turn, content=0)
        changes = {**self.changes, finder.name: self.changes.get(finder.name, 0) + 1}
        return replace(moved, changes=changes, last_change=finder.name)

    def without(self, finder: Finder) -> Self:
        return replace(self, changes={**self.changes, finder.name: finder.most_changes})

    def unfinished(self, phases: Sequence[Phase]) -> list[str]:
        """The finders that were cut short."""
        return [own.name for phase in phases for own in phase.finders if own.should_rest and self._is_spent(own)]

    def _is_spent(self, finder: Finder) -> bool:
        return self.changes.get(finder.name, 0) >= finder.most_changes

    def _must_wait(self, finder: Finder) -> bool:
        return finder.waits_for == self.last_change and not self.content and self.changes[self.last_change] < _PATIENCE
