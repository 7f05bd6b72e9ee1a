"""Nights of a small camera on one field, each with its own weather, pointing error, gains and dead detectors."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from jointmap._results.write_timestream import write_timestream
from jointmap._simulation.noise import stationary_noise
from jointmap._sky.sphere import local_axes, lon_lat_deg
from jointmap._timestream import Timestream

CENTRE_DEG, BEAM_ARCMIN, RATE_HZ = (83.6, 22.0), 3.0, 25.0
_FIRST_NIGHT_S, _DAY_S = 1.7e9, 86400.0


@dataclass(frozen=True)
class Nights:
    """Places are east + i north, in arcminutes. White noise is 1 to 2 a sample."""

    seed: int = 0
    side: int = 3  # of the array of detectors
    samples: int = 3000  # of one detector in one night
    peak: float = 30.0
    worst_transmission: float = 0.45
    pointing_arcmin: float = BEAM_ARCMIN / 4  # rms along each axis
    gains: float = 0.05  # rms, by night
    dead: int = 1  # in each night
    offsets_arcmin: float = 0.0  # rms, fixed in the focal plane
    half_width_arcmin: float = 8.0

    def sky(self, places):
        return self.peak * 2 ** (-4 * np.abs(places - (1 + 0.5j)) ** 2 / BEAM_ARCMIN**2)

    def conditions(self, night: int) -> tuple[float, complex]:
        """Its transmission, and where it really pointed less where it says."""
        rng = np.random.default_rng([self.seed, night, 0])
        return rng.uniform(self.worst_transmission, 1), self.pointing_arcmin * complex(*rng.normal(size=2))

    def night(self, night: int) -> list[Timestream]:
        rng, n = np.random.default_rng([self.seed, night, 1]), self.side**2
        time_s, weather = np.arange(self.samples) / RATE_HZ, rng.uniform(1, 2)
        feeds = 0.7 * BEAM_ARCMIN * ([1, 1j] @ (np.indices((self.side,) * 2).reshape(2, -1) - (self.side - 1) / 2))
        errors = self.offsets_arcmin * (np.random.default_rng(self.seed).normal(size=(n, 2)) @ [1, 1j])
        phases, turn = rng.uniform(0, 2 * np.pi, 2), np.exp(1j * (rng.uniform(-1.2, 1.2) + 0.1 * time_s / time_s[-1]))
        boresight = self.half_width_arcmin * ([1, 1j] @ np.sin(np.outer([0.93, 0.67], time_s) + phases[:, None]))
        (transmission, miss), gains = self.conditions(night), 1 + self.gains * rng.normal(size=n)
        gains[rng.permutation(n)[: self.dead]] = 0
        gains /= gains[gains > 0].mean()
        air = weather * stationary_noise(self.samples, lambda f: (0.06 / f) ** (8 / 3), rng)
        out, south, east = local_axes(*CENTRE_DEG)
        streams = []
        for number, (feed, error, gain) in enumerate(zip(feeds, errors - errors.mean(), gains, strict=True)):
            stated = (boresight + feed) * turn
            signal = gain * (transmission * self.sky(stated + miss + error * turn) + air)
            signal += weather * stationary_noise(self.samples, lambda f: 1 + 0.003 / f, rng)
            x, y = np.radians([stated.real, stated.imag])[..., None] / 60
            lon, lat = lon_lat_deg(out + x * east - y * south)
            streams.append(
                Timestream(
                    signal, time_s=_FIRST_NIGHT_S + night * _DAY_S + time_s, lon_deg=lon, lat_deg=lat,
                    detector=f"d{number:02}", frame="equatorial", absolute_time=True,
                )
            )  # fmt: skip
        return streams

    def nights(self, count):
        return [stream for night in range(count) for stream in self.night(night)]

    def write(self, folder, nights):
        folder.mkdir(parents=True, exist_ok=True)
        for night in nights:
            if not (path := folder / f"night{night:03}.h5").exists():
                write_timestream(path, self.night(night), {})
        return [folder / f"night{night:03}.h5" for night in nights]

    def truth(self, nights):
        """Each night's transmission and offset, against their means; and those means."""
        transmissions, offsets = map(np.array, zip(*map(self.conditions, nights), strict=True))
        return transmissions / transmissions.mean(), offsets - offsets.mean(), transmissions.mean(), offsets.mean()

    def pulls(self, result, nights):
        """Of the transmissions, and of the offsets."""
        table, (transmissions, offsets, *_) = result.observations, self.truth(nights)
        true = {"transmission": transmissions, "offset_x_arcmin": offsets.real, "offset_y_arcmin": offsets.imag}
        first, *rest = ((table[key] - values) / table[f"{key}_sigma"] for key, values in true.items())
        return first, np.concatenate(rest)

    def source(self, result, nights):
        """The flux and the width of the map's source, over those of the mean night."""
        lon, lat = result.wcs.pixel_to_world_values(*np.indices(result.map.shape)[::-1])
        places = 60 * ((lon - CENTRE_DEG[0]) * np.cos(np.radians(lat)) + 1j * (lat - CENTRE_DEG[1]))
        places += self.truth(nights)[3]  # the map is where the mean night says
        near = (np.abs(places - 1 - 0.5j) < 2.5 * BEAM_ARCMIN) & (result.hits > 0)
        within = np.add.outer(steps := (np.arange(5) - 2) / 5, 1j * steps).ravel() * abs(places[1, 0] - places[0, 0])
        at = places[near]

        def misfit(p):
            beam = 2 ** (-4 * np.abs(at[:, None] + within - p[1] - 1j * p[2]) ** 2 / p[3] ** 2)
            return p[0] * beam.mean(axis=1) + p[4] + p[5] * at.real + p[6] * at.imag - result.map[near]

        peak, _, _, width, *_ = least_squares(misfit, [self.peak, 1, 0.5, BEAM_ARCMIN, 0, 0, 0]).x
        return peak * width**2 / (self.peak * self.truth(nights)[2] * BEAM_ARCMIN**2), abs(width) / BEAM_ARCMIN
