"""The commands and their flags. This imports nothing heavy, so that --help is quick.

Flags that the user leaves out are absent from the result, so the Python API's defaults apply.
"""

import argparse
import re
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ._keywords import UnsetCount
from ._settings import CAMERA_FAULTS, CalibrationSettings, MapSettings, Settings, SourceSettings, SpectrumSettings
from ._version import __version__

_READER_OPTIONS = ("columns", "sample_rate_hz", "frame", "templates", "flag_mask", "cells", "channels")


class UsageError(ValueError):
    """The command line is wrong."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today could become ambiguous when a flag is added.
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # so that `--site -68,-23,5000` is a value

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see `{self.prog} --help`)")


def _add_settings(parser: argparse.ArgumentParser, kind: type[Settings]) -> None:
    add = parser.add_argument_group("settings").add_argument
    for item in sorted(fields(kind), key=lambda item: item.name not in kind.__annotations__):  # its own first
        rules, text = item.metadata, item.metadata["text"]
        if rules["flag"] is None:
            continue
        flag, _, placeholder = rules["flag"].partition(" ")
        if flag.startswith("[no-]"):
            add(f"--{flag[5:]}", dest=item.name, action=argparse.BooleanOptionalAction, help=text)
        elif isinstance(item.default, bool):
            action, text = (
                ("store_false", f"Do not {text[0].lower()}{text[1:]}") if item.default else ("store_true", text)
            )
            add(f"--{flag}", dest=item.name, action=action, help=text)
        else:
            taken = {key: rules[key] for key in ("type", "choices", "action") if key in rules}
            text += "" if item.default is None or isinstance(item.default, UnsetCount) else f" (default {item.default})"
            add(f"--{flag}", dest=item.name, metavar=placeholder or None, help=text, **taken)


def _add_timestream_flags(parser: argparse.ArgumentParser) -> None:
    _add_reader_flags(parser)
    _add_output_flags(parser)


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add("--out", required=True, type=Path, metavar="DIR", help="folder for the results")
    add("--quiet", action="store_true", help="print only warnings and errors")
    add("--no-report", dest="report", action="store_false", help="no report.html or pictures")


def _add_reader_flags(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="+", metavar="FILE", help="tables, instruments' own files, or folders")
    add(
        "--columns",
        action="append",
        metavar="ROLE=NAME,...",
        help="columns not named as their role: signal (may repeat), time, date, lon, lat, theta, phi, "
        "pixel, psi, az, el, hwp, flag, good, detector, segment, observation, tau, dipole, vx, vy, vz. "
        "NAME[UNIT] states a unit",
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
    add("--channels", metavar="all|FIRST:LAST", help="of spectra, those to average, counted from 0")
    add(
        "--cells",
        choices=("detectors", "samples"),
        help="what a row of a 2-d signal holds; by default the pointing tells",
    )


def _add_map(parser: argparse.ArgumentParser) -> None:
    _add_timestream_flags(parser)
    _add_settings(parser, MapSettings)


def take_reader_options(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords of `read_timestreams`. They are removed from the parsed `options`."""
    reader = {name: options.pop(name) for name in _READER_OPTIONS if name in options}
    return reader | {"columns": ",".join(reader.get("columns", []))}


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_reader_flags(parser)
    parser.add_argument("--quiet", action="store_true", help="print only errors")
    _add_settings(parser, MapSettings)


def _add_calibrate(parser: argparse.ArgumentParser) -> None:
    _add_timestream_flags(parser)
    _add_settings(parser, CalibrationSettings)


def _add_job_on_a_map(kind: type[Settings], parser: argparse.ArgumentParser) -> None:
    parser.add_argument("map_dir", type=Path, metavar="MAP_DIR", help="the result of `jointmap map`")
    _add_output_flags(parser)
    _add_settings(parser, kind)


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", required=True, type=Path, metavar="FILE", help="a .csv, .npz, .h5 or .fits file")
    add("--scan", choices=("raster", "spin", "camera", "fence", "poles", "circle"), help="default raster")
    add("--samples", dest="n_samples", type=int, metavar="N", help="default 56000, or 20000 for each of a camera's")
    add("--sample-rate", dest="sample_rate_hz", type=float, metavar="HZ", help="default 10, or 50 for a camera")
    add("--white-rms", type=float, metavar="RMS", help="of one sample (default 1)")
    add("--knee", dest="knee_hz", type=float, metavar="HZ", help="default 0.1, or 0 for a camera")
    add("--slope", type=float, help="of the red noise (default 1)")
    add("--signal-to-noise", type=float, metavar="RATIO", help="in a pixel (default 5, or 1 for a camera)")
    add("--flagged", dest="flagged_fraction", type=float, metavar="FRACTION", help="default 0")
    add("--periodic", action="store_true", help="noise that wraps round")
    add("--dipole-gain", type=float, metavar="PER_K", help="add the solar dipole with this gain")
    add("--source", dest="source_peak", type=float, metavar="PEAK", help="add a point source to a camera's sky")
    add("--camera-side", type=int, metavar="N", help="a camera has N x N detectors (default 4)")
    add("--faults", metavar="all|TERM,...", help=f"what is wrong with the camera: {', '.join(CAMERA_FAULTS)}")
    add("--seed", type=int, help="default 0")
    add("--draw", type=int, metavar="SEED", help="in place of all the above, that observation of the proving ground")
    add("--config", type=Path, metavar="FILE", help="for --draw: settings that replace the ranges of config.yaml")
    add("--force", action="store_true", help="replace the file if it exists")


def _add_paper(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("targets", nargs="*", metavar="STAGE", help="rules or files to make (default: all)")
    add("--out", required=True, type=Path, metavar="DIR", help="folder to run the workflow in")
    add("--config", type=Path, metavar="FILE", help="settings that replace those of config.yaml")
    add("--threads", type=int, metavar="N", help="default: every core")


_COMMANDS: dict[str, tuple[str, Callable[[argparse.ArgumentParser], None]]] = {
    "map": ("make a map and its noise spectrum from timestreams", _add_map),
    "fit": ("fit each observation alone, for `map --models`; it takes the same settings", _add_fit),
    "inspect": ("show what would be read from timestreams, and a pixel size to try", _add_reader_flags),
    "calibrate": ("fit detector gains to the CMB dipole", _add_calibrate),
    "spectrum": ("estimate a map's angular power spectra and Wiener map", partial(_add_job_on_a_map, SpectrumSettings)),
    "sources": ("find and measure a map's sources", partial(_add_job_on_a_map, SourceSettings)),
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
