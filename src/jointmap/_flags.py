"""The commands and their flags. This imports nothing heavy, so that --help is quick.

Flags that the user leaves out are absent from the result, so the Python API's defaults apply.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from . import __version__


class UsageError(ValueError):
    """The command line is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous when a flag is added.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def _numbers(kind: type, count: int | None = None) -> Callable[[str], tuple[Any, ...]]:
    def parse(text: str) -> tuple[Any, ...]:
        try:
            values = tuple(kind(part) for part in text.split(","))
        except ValueError:
            values = ()
        if not values or count not in (None, len(values)):
            raise argparse.ArgumentTypeError(f"{text!r} is not {count or 'some'} numbers with commas between")
        return values

    return parse


def _add_timestream_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input and output").add_argument
    add("files", nargs="+", metavar="FILE", help="tables, TOAST or litebird_sim files, or folders")
    add("--out", required=True, type=Path, metavar="DIR", help="folder for the results")
    add(
        "--columns",
        action="append",
        metavar="ROLE=NAME,...",
        help="columns not named as their role: signal (may repeat), time, lon, lat, theta, phi, "
        "pixel, psi, flag, good, detector, segment, dipole, vx, vy, vz",
    )
    add("--sample-rate", dest="sample_rate_hz", type=float, metavar="HZ", help="for data without times (default 1)")
    add("--frame", choices=("galactic", "equatorial", "ecliptic"), help="the pointing's frame")
    add(
        "--template",
        dest="templates",
        action="append",
        metavar="COLUMN",
        help="also fit this column's amplitude; may repeat",
    )
    add("--flag-mask", type=int, metavar="BITS", help="the flag bits that count in TOAST and litebird_sim files")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add = parser.add_argument_group("noise").add_argument
    add("--stationary", action="store_true", help="one spectrum a detector, even if the noise changes")
    add("--no-despike", dest="despike", action="store_false", help="do not flag spikes")
    add(
        "--segment-seconds",
        dest="segment_s",
        type=float,
        metavar="SECONDS",
        help="cut the data into pieces no longer than this",
    )
    add("--max-iterations", type=int, metavar="N", help="of the noise loop (default 100)")
    add("--threads", type=int, metavar="N", help="default: every core, or one for each MPI rank")
    add = parser.add_argument_group("dipole").add_argument
    add(
        "--solar-dipole",
        type=_numbers(float, 3),
        metavar="UK,L,B",
        help="amplitude and Galactic direction (default: Planck 2018)",
    )
    add("--no-orbital", dest="orbital_dipole", action="store_false", help="leave out the orbital dipole")


def _add_map(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("map")
    pixels, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    pixels("--nside", type=int, metavar="N", help="HEALPix resolution")
    pixels("--pixel-size", dest="pixel_size_arcmin", type=float, metavar="ARCMIN", help="make a flat patch")
    add("--stokes", choices=("I", "IQU"), help="default I")
    add("--interpolation", choices=("bilinear", "nearest"), help="default: bilinear for coordinates")
    add("--estimator", choices=("reml", "joint", "marginal"), help="of the noise (default reml)")
    add("--noise", metavar="NOISE.csv", help="known noise, in place of the estimate")
    add("--common-modes", type=int, metavar="N", help="most noise modes that detectors share (default 3)")
    add("--gains", metavar="GAINS.csv", help="calibrate to kelvin, and take the dipole out")
    add("--remove-dipole", action=argparse.BooleanOptionalAction, help="default: with --gains")
    add("--no-errors", dest="errors", action="store_false", help="no sigma map")
    add("--no-report", dest="report", action="store_false", help="no report.html or quicklook.png")
    add(
        "--checks",
        action=argparse.BooleanOptionalAction,
        help="default: on, except for over a million samples with --no-errors and --no-report",
    )
    _add_timestream_flags(parser)


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("calibration").add_argument
    add("--method", choices=("gls", "segments", "interpolate"), help="default gls")
    add("--gain-interval", dest="gain_interval_s", type=float, metavar="SECONDS", help="let the gain vary in time")
    add("--mask", metavar="MAP.fits", help="HEALPix mask: 1 keeps, 0 leaves out")
    add("--galaxy", metavar="MAP.fits", help="HEALPix template of the Galaxy")
    add("--galaxy-amplitude", choices=("free", "same"), help="its own (default), or the dipole's")
    add("--cmb", choices=("auto", "on", "off"), help="count the CMB as noise (default: if the residual shows a sky)")
    add("--cmb-spectrum", metavar="TABLE", help="its l and D_l in uK^2 (default: a flat 1000)")
    _add_timestream_flags(parser)


def _add_spectrum(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("map_dir", type=Path, metavar="MAP_DIR", help="the result of `jointmap map`")
    add("--out", required=True, type=Path, metavar="DIR", help="folder for the results")
    add("--bins", type=_numbers(int), metavar="L,L,...", help="band edges, from 2 up")
    add("--beam-fwhm", dest="beam_fwhm_arcmin", type=float, metavar="ARCMIN", help="Gaussian beam to correct for")
    add("--pixel-window", action="store_true", help="correct for averaging over pixels")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="FILE", help="a .csv, .npz, .h5 or .fits file")
    add("--scan", choices=("raster", "spin", "fence", "poles", "circle"), help="default raster")
    add("--samples", dest="n_samples", type=int, metavar="N", help="default 56000")
    add("--sample-rate", dest="sample_rate_hz", type=float, metavar="HZ", help="default 10")
    add("--white-rms", type=float, metavar="RMS", help="of one sample (default 1)")
    add("--knee", dest="knee_hz", type=float, metavar="HZ", help="default 0.1")
    add("--slope", type=float, help="of the red noise (default 1)")
    add("--signal-to-noise", type=float, metavar="RATIO", help="in a pixel (default 5)")
    add("--flagged", dest="flagged_fraction", type=float, metavar="FRACTION", help="default 0")
    add("--periodic", action="store_true", help="noise that wraps round")
    add("--dipole-gain", type=float, metavar="PER_K", help="add the solar dipole with this gain")
    add("--seed", type=int, help="default 0")
    add("--force", action="store_true", help="replace the file if it exists")


def _add_paper(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("targets", nargs="*", metavar="STAGE", help="rules or files to make (default: all)")
    add("--out", required=True, type=Path, metavar="DIR", help="folder to run the workflow in")
    add("--config", type=Path, metavar="FILE", help="settings that replace those of config.yaml")
    add("--threads", type=int, metavar="N", help="default: every core")


_COMMANDS = {
    "map": ("make a map and its noise spectrum from timestreams", _add_map),
    "calibrate": ("fit detector gains to the CMB dipole", _add_calibrate),
    "spectrum": ("estimate a map's angular power spectrum and Wiener map", _add_spectrum),
    "simulate": ("write a simulated timestream", _add_simulate),
    "paper": ("regenerate the figures of Ferreira & Jaffe", _add_paper),
}


def flags_of(command: str) -> list[str]:
    """A command's long flags, without their dashes."""
    _COMMANDS[command][1](parser := _Parser())
    return [flag[2:] for action in parser._actions for flag in action.option_strings if flag[1] == "-"]


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="jointmap",
        description="Sky maps, noise spectra and error bars together, with no noise model supplied.",
        epilog="Exit status: 0 success, 1 system failure, 2 bad input, 3 not converged (results written).",
    )
    parser.add_argument("--version", action="version", version=f"jointmap {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (purpose, add_flags) in _COMMANDS.items():
        add_flags(commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."))
    return parser
