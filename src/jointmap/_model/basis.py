"""The real, orthonormal transforms in which the noise is diagonal.

Periodic data use Fourier modes, ordered cos 1, sin 1, cos 2, ... Other data use cosines (DCT-II),
which mirror a row at its ends instead of joining them, so that a drift makes no jump. In both,
frequency rises with the index, and each coefficient is one real degree of freedom.
"""

import ducc0
import numpy as np

from .._base import Array


def mode_frequencies(length: int, periodic: bool) -> Array:
    """Cycles a sample, of each coefficient."""
    index = np.arange(length)
    return (index + 1) // 2 / length if periodic else index / (2 * length)


def _paired(rows: Array) -> Array:
    """The Fourier coefficients that have a partner: all but the mean and Nyquist."""
    length = rows.shape[-1]
    return rows[..., 1 : length - 1 + length % 2]


def to_modes(rows: Array, periodic: bool, threads: int = 1) -> Array:
    """Transform along the last axis, in place."""
    axes = (rows.ndim - 1,)
    if periodic:
        ducc0.fft.r2r_fftpack(rows, axes, True, True, 1, rows, threads)
        _paired(rows)[...] *= np.sqrt(2)
    else:
        ducc0.fft.dct(rows, 2, axes, 1, rows, threads)
    return rows


def to_samples(rows: Array, periodic: bool, threads: int = 1) -> Array:
    """The inverse, and the transpose, of `to_modes`; in place."""
    axes = (rows.ndim - 1,)
    if periodic:
        _paired(rows)[...] /= np.sqrt(2)
        ducc0.fft.r2r_fftpack(rows, axes, False, False, 1, rows, threads)
    else:
        ducc0.fft.dct(rows, 3, axes, 1, rows, threads)
    return rows


def padded_length(n_samples: int) -> int:
    """A fast transform length, with room for unobserved samples at both ends.

    The padding takes up the kink at each mirror, which would leak into quiet bands.
    """
    with_ends = n_samples + 2 * end_padding(n_samples)
    return int(ducc0.fft.good_size(-(-with_ends // 32) * 32, True))


def end_padding(n_samples: int) -> int:
    return min(max(n_samples // 24, 8), 64)
