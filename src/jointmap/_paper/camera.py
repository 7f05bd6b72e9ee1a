"""A camera with every fault, mapped with and without its instrument fitted."""

import numpy as np

from .._base import Array
from .._mapping.make_map import make_map
from .._results.map_result import MapResult
from .._simulation.camera import PIXEL_ARCMIN, SkyFunction, point_source
from .._simulation.observation import simulate
from .mock import Results
from .settings import Camera

_APERTURE_PIXELS, _RING_PIXELS = 6, (7, 13)


def pixel_means(result: MapResult, sky: SkyFunction) -> Array:
    """A sky's true mean over each pixel of a patch, by quadrature."""
    rows, columns = np.indices(result.hits.shape)
    within = (np.arange(5) - 2) / 5
    return np.mean([sky(*result.wcs.wcs_pix2world(columns + a, rows + b, 0)) for a in within for b in within], axis=0)


def _around_source(result: MapResult, peak: float) -> tuple[Array, Array, Array]:
    """The truth, the map's error less a plane, and the distance from the source, in a square about it."""
    truth, reach = pixel_means(result, point_source(peak)), _RING_PIXELS[1]
    square = tuple(slice(at - reach, at + reach + 1) for at in np.unravel_index(truth.argmax(), truth.shape))
    rows, columns = np.indices((2 * reach + 1,) * 2) - reach
    distance, plane = np.hypot(rows, columns), np.stack([rows**0, rows, columns], axis=-1)
    ring, error = (distance > _RING_PIXELS[0]) & (distance < reach), (result.map - truth)[square]
    ring &= np.isfinite(error)
    return truth[square], error - plane @ np.linalg.lstsq(plane[ring], error[ring])[0], distance


def photometry(result: MapResult, peak: float) -> tuple[float, float, float]:
    """The source's peak and flux over the truth's, and the rms of a pixel less its four neighbours nearby."""
    truth, error, distance = _around_source(result, peak)
    rough = error - sum(np.roll(error, step, axis) for step in (1, -1) for axis in (0, 1)) / 4
    ring = (distance > _RING_PIXELS[0]) & (distance < _RING_PIXELS[1])
    flux = 1 + error[distance <= _APERTURE_PIXELS].sum() / truth.sum()
    return 1 + error.flat[truth.argmax()] / truth.max(), flux, float(np.nanstd(rough[ring]))


def map_camera(camera: Camera) -> Results:
    maps, scores = [], []
    for faults, instrument in ((camera.faults, "none"), (camera.faults, "auto"), ("none", "auto")):
        streams, _ = simulate(
            "camera", n_samples=camera.samples, camera_side=camera.side, source_peak=camera.source_peak,
            signal_to_noise=0, faults=faults, seed=camera.seed,
        )  # fmt: skip
        result = make_map(
            streams, pixel_size_arcmin=PIXEL_ARCMIN, instrument=instrument, errors=False, checks=False, threads=1
        )
        truth, error, _ = _around_source(result, camera.source_peak)
        maps.append(truth + error)
        scores.append(photometry(result, camera.source_peak))
    return {"maps": np.array(maps), "scores": np.array(scores), "pixel_arcmin": PIXEL_ARCMIN}
