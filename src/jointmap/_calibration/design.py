"""The calibration problem of one detector: the dipole and other templates, under a mask."""

from dataclasses import dataclass, replace

import numpy as np

from .._base import Array
from .._estimation.fit import Problem
from .._limits import require_dense
from .._model.absolute_gains import sample_times_s
from .._model.design import Design
from .._model.findings import Findings
from .._model.layout import Layout, Sheet
from .._model.loading import load
from .._model.segments import Segment
from .._model.terms.templates import read_template, template_block
from .._readers.sky_maps import SkyMap
from .._sky.dipole import Dipole, pointing_frame
from .._sky.sphere import lon_lat_deg, project, rotation, unit_vectors
from .._team import Team
from .._timestream import Timestream, coordinates_deg

GAIN, GALAXY, GALAXY_STEPS = "the dipole", "the Galaxy", "the Galaxy map's pixel steps"


@dataclass(frozen=True)
class SkyModel:
    dipole: Dipole
    mask: SkyMap | None = None
    galaxy: SkyMap | None = None
    galaxy_kelvin: float | None = None  # its unit, when it shares the dipole's amplitude

    def _directions(self, stream: Timestream, rows: slice | Array, sky: SkyMap) -> tuple[Array, Array, Array | None]:
        frame = pointing_frame(stream, "a mask or a Galaxy map")
        lon, lat, missing = coordinates_deg(stream, rows)
        if sky.frame not in (None, frame):
            lon, lat = lon_lat_deg(project(unit_vectors(lon, lat), rotation(frame, sky.frame)))
        return np.ascontiguousarray(lon), np.ascontiguousarray(lat), missing

    def masked(self, stream: Timestream, rows: slice | Array) -> Array:
        assert self.mask is not None
        lon, lat, missing = self._directions(stream, rows, self.mask)
        masked = ~(self.mask.values[self.mask.pixelization.nearest(lon, lat)] >= 0.5)
        return masked if missing is None else masked | missing

    def templates(self, stream: Timestream, rows: slice | Array) -> dict[str, Array]:
        dipole = self.dipole.seen_by(stream, rows)
        if self.galaxy is None:
            return {GAIN: dipole}
        lon, lat, missing = self._directions(stream, rows, self.galaxy)
        index, weight = self.galaxy.pixelization.corners(lon, lat)
        smooth = np.sum(self.galaxy.values[index] * weight, axis=1)
        if missing is not None:
            smooth[missing] = np.nan
        # The map does not say how the sky runs between its pixel centres, so that is fitted too.
        steps = self.galaxy.values[self.galaxy.pixelization.nearest(lon, lat)] - smooth
        if self.galaxy_kelvin is not None:
            return {GAIN: dipole + self.galaxy_kelvin * smooth, GALAXY_STEPS: steps}
        return {GAIN: dipole, GALAXY: smooth, GALAXY_STEPS: steps}

    def names(self) -> list[str]:
        own_amplitude = [GALAXY] * (self.galaxy_kelvin is None)
        return [GAIN] if self.galaxy is None else [GAIN, *own_amplitude, GALAXY_STEPS]


@dataclass
class GainModel:
    """One detector's unknowns. The gain and the Galaxy have an amplitude an interval, other templates one in all."""

    streams: list[Timestream]
    segments: list[Segment]
    team: Team
    sky: SkyModel
    origin_s: float
    interval_s: float | None

    def __post_init__(self) -> None:
        self.user_templates = list(dict.fromkeys(n for s in self.streams for n in s.templates))
        self.names = self.sky.names() + [f"template {name!r}" for name in self.user_templates]
        self.intervals = np.unique(np.concatenate([np.unique(self._interval(s)) for s in self.segments]))
        counts = [len(self.intervals) if name in (GAIN, GALAXY) else 1 for name in self.names]
        self.kind = np.repeat(np.arange(len(counts)), counts)  # each parameter's place in `names`
        require_dense(len(self.kind), "The gains' covariance", "Use a longer --gain-interval.")

    def _interval(self, segment: Segment) -> Array:
        if self.interval_s is None:
            return np.zeros(1)
        elapsed_s = sample_times_s(self.streams[segment.stream], segment.rows) - self.origin_s
        return np.floor(elapsed_s / self.interval_s)

    def interval_bounds_s(self) -> tuple[Array, Array]:
        end_s = max(segment.stop_s for segment in self.segments)
        if self.interval_s is None:
            return np.array([min(segment.start_s for segment in self.segments)]), np.array([end_s])
        start_s = self.origin_s + self.intervals * self.interval_s
        return start_s, np.minimum(self.origin_s + (self.intervals + 1) * self.interval_s, end_s)

    def _inspect(self, layout: Layout, sheet: Sheet) -> tuple[dict[str, Array], Array]:
        def read(segment: Segment) -> Array:
            found = self.sky.templates(self.streams[segment.stream], segment.rows)
            return np.stack(list(found.values()), axis=1)

        on_sky = np.moveaxis(sheet.fill(read, float, (len(self.sky.names()),)), 2, 0)
        values = np.array([*on_sky, *(read_template(layout, sheet, n) for n in self.user_templates)])
        excluded = {"dipole or template not finite": ~np.isfinite(values).all(axis=0)}
        if self.sky.mask is not None:
            excluded["masked"] = sheet.fill(lambda s: self.sky.masked(self.streams[s.stream], s.rows), bool)
        return excluded, values

    def build(self, findings: Findings) -> Problem:
        loaded = load(self.streams, self.segments, self.team, self._inspect, findings)
        panels, slots = [], []
        for sheet, panel, values in zip(loaded.layout.sheets, loaded.panels, loaded.extras, strict=True):
            interval = sheet.fill(lambda s: self.intervals.searchsorted(self._interval(s)), np.int32)
            blocks = tuple(
                template_block(panel, values[j], interval * (name in (GAIN, GALAXY)), int(self.kind.searchsorted(j)))
                for j, name in enumerate(self.names)
            )
            panels.append(replace(panel, blocks=blocks))
            slots.append(self._slots(sheet))
        design = Design(panels, n_templates=len(self.kind), team=self.team, template_slots=slots)
        return Problem(loaded.layout, design, loaded.flagged)

    def _slots(self, sheet: Sheet) -> Array:
        """Each row's parameters, as `Design` wants them. An interval has the same slot in every row that it reaches."""
        first, last = np.array([self.intervals.searchsorted(self._interval(s)[[0, -1]]) for s in sheet.segments]).T
        most = np.max(last - first) + 1
        own = first[:, None] + (np.arange(most) - first[:, None]) % most
        starts = self.kind.searchsorted(np.arange(len(self.names)))
        return np.hstack([
            np.where(own <= last[:, None], start + own, -1) if name in (GAIN, GALAXY) else np.full((len(own), 1), start)
            for name, start in zip(self.names, starts, strict=True)
        ])  # fmt: skip
