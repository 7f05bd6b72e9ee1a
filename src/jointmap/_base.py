"""What every layer shares: the array type, the one error for bad input, and compilation."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Sparse: TypeAlias = Any  # one of SciPy's sparse arrays. It has no types, and is slow to import.
MAD_TO_SIGMA = 1.4826  # for Gaussian values, from the median absolute deviation
_Function = TypeVar("_Function", bound=Callable[..., Any])


def listed(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def natural_order(name: str) -> list[tuple[int, int, str]]:
    """A key that sorts d2 before d10."""
    parts = re.split(r"([0-9]{1,18})", name)
    return [(k % 2, int(part) if k % 2 else 0, part) for k, part in enumerate(parts)]


def compiled(function: _Function) -> _Function:
    """Compile with numba, free of the GIL, and cache beside the source or in the user's cache."""
    import numba

    from ._kernel_cache import ForgivingCache

    # Sums may be reordered so that they vectorise; NaN and inf keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    kernel = numba.njit(**options)(function)
    with suppress(RuntimeError):  # nowhere to write a cache
        kernel._cache = ForgivingCache(function)
    return cast(_Function, kernel)
