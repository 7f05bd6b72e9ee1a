"""Sky maps, noise spectra and error bars together, from time-ordered data and no noise model."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "1.0.0"
__all__ = [
    "Calibration",
    "InputError",
    "MapResult",
    "NoiseTable",
    "SpectrumResult",
    "Timestream",
    "calibrate",
    "estimate_spectrum",
    "load_map",
    "make_map",
    "read_timestreams",
    "simulate",
]

if TYPE_CHECKING:
    from ._calibration.calibrate import calibrate
    from ._calibration.result import Calibration
    from ._errors import InputError
    from ._io.timestreams import read_timestreams
    from ._mapping.make_map import make_map
    from ._mapping.result import MapResult, load_map
    from ._noise_table import NoiseTable
    from ._simulation.observation import simulate
    from ._spectrum.estimate import SpectrumResult, estimate_spectrum
    from ._timestream import Timestream

# Each name is imported at first use, so that `jointmap --help` does not wait for numba.
_HOMES = {
    "Calibration": "_calibration.result",
    "InputError": "_errors",
    "MapResult": "_mapping.result",
    "NoiseTable": "_noise_table",
    "SpectrumResult": "_spectrum.estimate",
    "Timestream": "_timestream",
    "calibrate": "_calibration.calibrate",
    "estimate_spectrum": "_spectrum.estimate",
    "load_map": "_mapping.result",
    "make_map": "_mapping.make_map",
    "read_timestreams": "_io.timestreams",
    "simulate": "_simulation.observation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jointmap' has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
