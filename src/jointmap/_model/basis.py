"""The real, orthonormal transforms in which the noise is diagonal.

Periodic data use Fourier modes, ordered cos 1, sin 1, cos 2, ... Other data use cosines (DCT-II),
which mirror a row at its ends instead of joining them, so that a drift makes no jump. In both,
frequency rises with the index, and each coefficient is one real degree of freedom.
"""

import ducc0
import numpy as np

from .._base import Array

# For rows this long ducc is slower than SciPy, which transforms 16 bytes of different rows at once.
_LONG_ROWS = range(2**13, 2**17 + 1)


def mode_frequencies(length: int, periodic: bool) -> Array:
    """Cycles a sample, of each coefficient."""
    index = np.arange(length)
    return (index + 1) // 2 / length if periodic else index / (2 * length)


def _paired(rows: Array) -> Array:
    """The Fourier coefficients that have a partner: all but the mean and Nyquist."""
    length = rows.shape[-1]
    return rows[..., 1 : length - 1 + length % 2]


def _cosine_transform(rows: Array, kind: int, threads: int) -> None:
    if rows.nbytes >= 16 * rows.shape[-1] and rows.shape[-1] in _LONG_ROWS:
        from scipy.fft import dct

        if not np.may_share_memory(done := dct(rows, kind, norm="ortho", overwrite_x=True, workers=threads), rows):
            rows[...] = done
    else:
        ducc0.fft.dct(rows, kind, (rows.ndim - 1,), 1, rows, threads)


def to_modes(rows: Array, periodic: bool, threads: int = 1) -> Array:
    """Transform along the last axis, in place."""
    axes = (rows.ndim - 1,)
    if periodic:
        ducc0.fft.r2r_fftpack(rows, axes, True, True, 1, rows, threads)
        _paired(rows)[...] *= np.sqrt(2)
    else:
        _cosine_transform(rows, 2, threads)
    return rows


def to_samples(rows: Array, periodic: bool, threads: int = 1) -> Array:
    """The inverse, and the transpose, of `to_modes`; in place."""
    axes = (rows.ndim - 1,)
    if periodic:
        _paired(rows)[...] /= np.sqrt(2)
        ducc0.fft.r2r_fftpack(rows, axes, False, False, 1, rows, threads)
    else:
        _cosine_transform(rows, 3, threads)
    return rows


def padded_length(n_samples: int) -> int:
    """A fast transform length, with room for unobserved samples at both ends.

    The padding takes up the kink at each mirror, which would leak into quiet bands.
    """
    with_ends = n_samples + 2 * end_padding(n_samples)
    if with_ends >= _LONG_ROWS.start:  # many factors of two make a long transform a third quicker
        return 32 * int(ducc0.fft.good_size(-(-with_ends // 32), True))
    return int(ducc0.fft.good_size(-(-with_ends // 32) * 32, True))


def end_padding(n_samples: int) -> int:
    return min(max(n_samples // 24, 8), 64)
