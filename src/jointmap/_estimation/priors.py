"""Gaussian priors whose widths come from the data, as the noise's levels do. A width may come out as zero."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._base import Array
from .chance import beyond_chance, sigmas

_SETTLED_SIGMA = 0.6
_ROUGH_ERRORS = 1.3  # errors from a few crossings of a source may be too small by this factor


class Estimate(NamedTuple):
    value: Array
    sigma: Array  # infinite where nothing was measured, and zero where a value is held

    @classmethod
    def unmeasured(cls, n: int) -> "Estimate":
        return cls(np.zeros(n), np.full(n, np.inf))

    @classmethod
    def held(cls, value: Array) -> "Estimate":
        return cls(value, np.zeros(len(value)))

    @classmethod
    def joined(cls, parts: Iterable["Estimate"]) -> "Estimate":
        return cls(*np.hstack(list(parts)))

    @property
    def measured(self) -> Array:
        return np.isfinite(self.sigma)

    @property
    def chi2(self) -> Array:
        return (self.value / self.sigma) ** 2

    def at(self, index: Any) -> "Estimate":
        return Estimate(self.value[index], self.sigma[index])

    def only(self, is_kept: Array) -> "Estimate":
        """The others count as unmeasured."""
        return Estimate(self.value, np.where(is_kept, self.sigma, np.inf))

    def where(self, is_kept: Array, other: "Estimate") -> "Estimate":
        return Estimate(*np.where(is_kept, self, other))

    def plus(self, amount: Array | float) -> "Estimate":
        return Estimate(amount + self.value, self.sigma)

    def clipped(self, low: Array | float, high: float = np.inf) -> "Estimate":
        return Estimate(np.clip(self.value, low, high), self.sigma)

    def times(self, factor: Array | float) -> "Estimate":
        return Estimate(self.value * factor, self.sigma * np.abs(factor))

    def less(self, prior: "Estimate") -> "Estimate":
        return Estimate(self.value - prior.value, np.hypot(self.sigma, prior.sigma))

    def widened(self, width: Array | float) -> "Estimate":
        return Estimate(self.value, np.hypot(self.sigma, width))

    def under(self, prior: "Estimate") -> "Estimate":
        """The posterior."""
        kept = prior.sigma**2 / (prior.sigma**2 + self.sigma**2)
        return Estimate(prior.value + kept * (self.value - prior.value), prior.sigma * np.sqrt(1 - kept))

    def around(self, prior: "Estimate", scatters: bool) -> "Estimate":
        """The posterior. If the truth `scatters` around the prior, that is widened by as much as the values show."""
        return self.under(prior.widened(self.less(prior).spread()) if scatters else prior)

    def stride_to(self, value: Array, least: float) -> float:
        """The size of a step there, which is worth taking from 1 up. `least` is the smallest error that matters."""
        strides = (value - self.value) / np.maximum(_SETTLED_SIGMA * self.sigma, least / 10)
        return float(np.sqrt(np.sum(strides**2) / max(np.count_nonzero(self.measured), 1)))

    def pooled(self, owners: Array, n: int) -> "Estimate":
        """The weighted mean of each owner's values."""
        weight = self.sigma**-2.0
        total = np.bincount(owners, weight, n)
        with np.errstate(divide="ignore"):
            return Estimate(np.bincount(owners, weight * self.value, n) / np.maximum(total, 1e-300), total**-0.5)

    def mean(self) -> float:
        """Of the values that were measured. Those count alike whose errors are small beside the values' spread."""
        value, sigma = self.value[self.measured], self.sigma[self.measured]
        spread = Estimate(value - np.average(value, weights=(sigma.min() / sigma) ** 2), sigma).spread()
        total = np.hypot(sigma, np.median(spread))
        return float(np.average(value, weights=(total.min() / total) ** 2))

    def matters(self, least: float) -> bool:
        """Whether the values that were measured have an rms above `least`."""
        return bool(np.sum(self.value[self.measured] ** 2) > least**2 * np.count_nonzero(self.measured))

    def is_shown(self, least: float, trials: float = 1, together: float = 1.0) -> bool:
        """Whether they also differ from zero beyond chance."""
        return self.matters(least) and beyond_chance(self.chi2, trials, together)

    def is_worth_reporting(self, least: float) -> bool:
        """Among many values, errors that are a little too small would pass for a fault."""
        return Estimate(self.value, _ROUGH_ERRORS * self.sigma).is_shown(least)

    def spread(self) -> Array:
        """For each value, the width of a prior around zero under which chi^2 is as expected (Paule & Mandel 1982).

        A value that is far out even so gets a width of its own, or it would be pulled in among the rest.
        """
        square, variance, spread2 = self.value[self.measured] ** 2, self.sigma[self.measured] ** 2, 0.0
        # Newton's method on 1 / chi^2, which is a straight line if all errors are equal.
        for _ in range(8):
            total = variance + spread2
            if (chi2 := np.sum(square / total)) > len(square):
                spread2 += chi2 * (chi2 / len(square) - 1) / np.sum(square / total**2)
        return np.sqrt(np.maximum(spread2, self.value**2 - (sigmas(len(square)) * self.sigma) ** 2))
