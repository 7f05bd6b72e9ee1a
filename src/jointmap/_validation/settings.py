"""The section `validation` of config.yaml, which explains each key."""

from pathlib import Path
from typing import Self

from pydantic import NonNegativeInt, PositiveFloat, PositiveInt

from .._section import Section
from .._simulation.draws.ranges import Ranges


class Conditions(Section):
    """What a trial's outcome depends on, besides its seed."""

    data: str | None
    cpu_limit_s: PositiveFloat
    ranges: Ranges


class Validation(Conditions):
    first_seed: NonNegativeInt
    draws: PositiveInt
    toast: NonNegativeInt

    def with_absolute_paths(self) -> Self:
        return self.model_copy(update={"data": self.data and str(Path(self.data).absolute())})
