"""What every layer shares: the array type, the one error for bad input, and compilation."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
_Function = TypeVar("_Function", bound=Callable[..., Any])


class InputError(ValueError):
    """The data, a file or a setting cannot be used. The message names the cause."""


class NoSamplesError(InputError):
    """Too little is left once the bad samples are out."""


def require_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def require_positive(name: str, value: float | None) -> None:
    if value is not None and not value > 0:
        raise InputError(f"{name} must be positive, not {value}")


def compiled(function: _Function) -> _Function:
    """Compile with numba, free of the GIL, and cache beside the source or in the user's cache."""
    import numba

    # Sums may be reordered so that they vectorise; NaN and inf keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(_Function, numba.njit(**options)(function))
