"""Find observations that point further off than a Gauss-Newton step reaches, which is about a pixel.

To such a step they look dim or blind. So each one's contrasts are first slid over those of the others, with no noise
model. That need only bring it within reach.
"""

import numpy as np

from ..._base import MAD_TO_SIGMA, Array
from ..._model.findings import CONDITIONS
from ..._sky.patch import Patch
from ..chance import sigmas
from ..contrast import OVERLAP
from ..fit import Fit
from ..looks import summed_looks
from ..model import Proposal

_REACH_PIXELS = 12  # a few beams. A source that is further off may well be another.
_SHARE = 0.5  # of a match: with more, two views are taken for alike
_CLIP_SIGMA = 4.0  # so that it takes many looks, and no glitch passes for a source
_ROUGH_ERRORS = 1.5  # contrasts are far from independent under slow noise
_SIDELOBE = 0.25  # of the best match. A contrast's own are a sixth.
_BRIGHTER = 2.5  # than the others' mean: more than weather does


def find_far_pointing(fit: Fit) -> Proposal | None:
    if len(names := fit.layout.observations) < 2 or "pointing" not in fit.options.terms:
        return None
    if not (fit.design.interpolates and isinstance(grid := fit.sky.pixelization, Patch)):
        return None
    is_given = [bool({*CONDITIONS[1:]} & {*fit.options.given.observation(name).known}) for name in names]
    total, moves = sum(_binned(fit, number) for number in range(len(names))), np.zeros((len(names), 2))
    for number in (k for k, given in enumerate(is_given) if not given):
        own = _binned(fit, number)  # again, so that memory does not grow with the observations
        moves[number] = move = _best_move(own, total - own, len(names))
        total += np.roll(own, move, axis=(1, 2)) - own
    if not moves.any():
        return None
    north, west = grid.pixel_arcmin * (moves if any(is_given) else moves - moves.mean(axis=0)).T
    models = {name: fit.findings.observation(name) for name in names}
    changes = {
        name: {"offset_x_arcmin": model.offset_x_arcmin - x, "offset_y_arcmin": model.offset_y_arcmin + y}
        for (name, model), x, y in zip(models.items(), west.tolist(), north.tolist(), strict=True)
    }
    return fit.propose(findings=fit.findings.with_observations(changes))


def _binned(fit: Fit, number: int) -> Array:
    """One observation's sums in each pixel: of its contrasts, of their weights, and of the contrasts once clipped."""
    shape, n = fit.sky.grid.shape, int(np.prod(fit.sky.grid.shape))

    def sums_of(value: Array, pixels: Array) -> list[Array]:
        if not (rms := MAD_TO_SIGMA * np.median(np.abs(value))):
            return [np.zeros(n)] * 3
        clipped = np.clip(value, -_CLIP_SIGMA * rms, _CLIP_SIGMA * rms)
        return [np.bincount(fit.sky.pixels[pixels], x, n) / (OVERLAP * rms**2) for x in (value, None, clipped)]

    return summed_looks(fit, number, sums_of, 3, n).reshape(3, *shape)


def _best_move(own: Array, others: Array, n_observations: int) -> tuple[int, int]:
    """The rows and columns by which `own` must move to lie on `others`. Zero, if there is any doubt."""
    from scipy.ndimage import maximum_filter
    from scipy.signal import correlate

    if not (template := np.pad(_sure(others), _REACH_PIXELS)).any():
        return 0, 0
    match, power, clipped = (correlate(template**k, x, "valid", "fft") for k, x in zip((1, 2, 1), own, strict=True))
    gain, sigma = match / np.maximum(power, 1), np.maximum(power, 1) ** -0.5
    snr, moves, here = gain / sigma, np.indices(gain.shape) - _REACH_PIXELS, (_REACH_PIXELS, _REACH_PIXELS)
    least_snr = sigmas(n_observations * snr.size)
    is_peak = (snr == maximum_filter(snr, 3)) & (snr > _SIDELOBE * snr.max()) & (clipped * sigma > least_snr)
    if not is_peak.any():
        return 0, 0
    best = np.unravel_index(np.argmin(np.where(is_peak, np.hypot(*moves), np.inf)), snr.shape)
    sure_snr = _ROUGH_ERRORS * least_snr
    was_scanned = sigma[here] < min(sigma[best] / _SHARE, (gain[best] - gain[here]) / sure_snr)
    is_missing_here = was_scanned and gain[here] < _SHARE * gain[best]
    is_alike_there = gain[best] < _BRIGHTER and snr[best] ** 2 > _SHARE * np.sum(_sure(own) ** 2 * own[1])
    # A lag, which moves the two directions of a scan apart, matches as well the opposite way.
    has_no_rival = snr[best] > _SHARE * max(snr.max(), snr[::-1, ::-1][best] / _SHARE**2)
    is_sure = clipped[best] * sigma[best] > sure_snr and has_no_rival
    move = int(moves[0][best]), int(moves[1][best])
    is_in_range = 1 < max(map(abs, move)) < _REACH_PIXELS
    return move if is_missing_here and is_alike_there and is_sure and is_in_range else (0, 0)


def _sure(binned: Array) -> Array:
    """The mean contrast around each pixel, where that is beyond chance."""
    from scipy.ndimage import uniform_filter

    total, weight, clipped = 9 * uniform_filter(binned, (1, 3, 3), mode="constant")
    is_sure = (clipped**2 > sigmas(total.size) ** 2 * weight) & (weight > 1e-9 * weight.max())
    return np.divide(total, weight, out=np.zeros(total.shape), where=is_sure)
