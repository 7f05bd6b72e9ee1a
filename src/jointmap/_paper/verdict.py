"""A claim, and the verdict that its criterion gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np

Measured = tuple[Any, Any]  # a value and its Monte Carlo error


@dataclass(frozen=True)
class Claim:
    """A claim that a value is in a range holds within three errors of it.

    A claim that an effect exists, with a lower bound alone, must clear that bound by three errors.
    """

    where: str
    claim: str
    paper: str
    quantity: str
    measured: Measured
    low: float = -np.inf
    high: float = np.inf
    first_criterion: str = ""  # if it was changed after the result was seen

    def row(self) -> dict[str, Any]:
        value, error = map(float, self.measured)
        if np.isinf(self.high):
            criterion, holds = (f"above {self.low:.4g}" + ", by 3 errors" * (error > 0), value - 3 * error > self.low)
        else:
            span = f"from {self.low:.3g} to {self.high:.3g}" if self.low < self.high else f"equals {self.low:g}"
            criterion = f"at most {self.high:.4g}" if np.isinf(self.low) else span
            criterion += ", within 3 errors" * (error > 0)
            holds = self.low - 3 * error <= value <= self.high + 3 * error
        if self.first_criterion:
            criterion += f" (changed after the result was seen; at first {self.first_criterion})"
        return {
            "where": self.where, "claim": self.claim, "paper_value": self.paper, "quantity": self.quantity,
            "measured": value, "measured_error": error,
            "criterion": criterion,
            "verdict": "holds" if holds else "fails",
        }  # fmt: skip
