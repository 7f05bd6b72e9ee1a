"""What a map's report is drawn from."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._base import MAD_TO_SIGMA, Array
from .._model.pointing import Sky
from .._noise_table import NoiseTable
from .._sky.patch import Patch
from .._sky.pixelization import Labels, Pixelization


class Stretch(NamedTuple):
    """Some of one detector's samples, divided by its gain and less an offset."""

    detector: str
    why: str  # this stretch is shown
    time_s: Array
    data: Array
    sky: Array  # as the map has it
    white: Array  # what is left of the data after the sky, the templates and the correlated noise
    marks: dict[str, Array]  # whether each sample was flagged or loosened, by reason


class Views(NamedTuple):
    """Of the data themselves. They are not stored, so a result that was loaded has none."""

    stretches: list[Stretch]
    places_arcmin: dict[str, tuple[float, float]]  # of the detectors, east and north of their middle


@dataclass(frozen=True)
class Contents:
    layers: dict[str, Array]
    grid: Pixelization
    noise: NoiseTable
    first_noise: NoiseTable | None
    summary: dict[str, Any]
    views: Views | None

    def stokes(self, name: str) -> Array:
        return self.layers[name].reshape(-1, *self.grid.shape)

    def noise_rms(self, j: int) -> float:
        """Between nearby pixels."""
        if name := next((name for name in ("sigma_local", "sigma") if name in self.layers), None):
            return float(np.nanmedian(self.stokes(name)[j]))
        steps = np.diff(self.stokes("map")[j].ravel())
        return (
            MAD_TO_SIGMA * float(np.median(np.abs(steps))) / 2**0.5 if len(steps := steps[np.isfinite(steps)]) else 0.0
        )

    @cached_property
    def hides_a_plane(self) -> bool:
        """Whether the intensity's slope across the field is so poorly measured that it would fill the pictures."""
        if "sigma_local" not in self.layers or not isinstance(self.grid, Patch):
            return False
        return bool(np.nanmedian(self.stokes("sigma")[0]) > 3 * self.noise_rms(0))

    def shown(self, name: str, j: int = 0) -> Array:
        values = self.stokes(name)[j]
        if j or not self.hides_a_plane:
            return values
        rows, columns = np.indices(values.shape)
        terms, used = np.stack([np.ones(values.shape), rows, columns], axis=-1), np.isfinite(values)
        for _ in range(4):  # sources are left out of the fit
            rest = values - terms @ np.linalg.lstsq(terms[used], values[used])[0]
            used &= np.abs(rest) <= 3 * MAD_TO_SIGMA * np.median(np.abs(rest[used]))
        return rest

    @cached_property
    def signal_to_noise(self) -> Array | None:
        """Of each pixel against its surroundings, from which sources are clipped so that they cast no shadow."""
        if "sigma_local" not in self.layers or isinstance(self.grid, Labels):
            return None
        pixels = np.flatnonzero(self.layers["hits"])
        values, sigma = self.shown("map").ravel()[pixels], self.stokes("sigma_local")[0].ravel()[pixels]
        values = values - np.median(values)
        tame = np.clip(values, -(reach := 3 * MAD_TO_SIGMA * np.median(np.abs(values))), reach)
        contrast = values - tame + Sky(self.grid, pixels, np.ones(len(pixels))).against_surroundings(tame)
        found = np.full(self.layers["hits"].size, np.nan)
        found[pixels] = contrast / np.maximum(sigma, 1e-30)
        return found.reshape(self.grid.shape)
