"""Each command: one call of the Python API, between reading and writing."""

import subprocess
import sys
from collections import Counter
from collections.abc import Iterable
from concurrent.futures import Future
from pathlib import Path
from threading import Thread
from typing import Any

import jointmap

from .._errors import InputError
from .._readers.files import sha256
from .._readers.folders import expand
from .._results.atomic import SUMMARY, check_destination
from .._settings import CalibrationSettings, MapSettings, file_options
from .._team import Team
from . import terminal

_READER_OPTIONS = ("columns", "sample_rate_hz", "frame", "templates", "flag_mask", "cells")
_CHECKPOINT = ".jointmap-checkpoint.npz"
_ALWAYS_CHECKED_SAMPLES = 2**20


class _Run:
    """Guards the inputs, sums them in the background, and publishes the result."""

    def __init__(self, options: dict[str, Any], inputs: list[Path], comm: Any = None) -> None:
        self.out: Path = options.pop("out")
        self.team = Team(1, comm)
        self.quiet = options.pop("quiet", False) or self.team.rank > 0
        self._inputs, own = inputs, inputs[self.team.rank :: self.team.size]
        self._sums: Future[list[tuple[Path, str]]] = Future()

        def add_up() -> None:
            try:
                self._sums.set_result([(path, sha256(path)) for path in own])
            except InputError as error:
                self._sums.set_exception(error)

        # It overlaps the imports, which use one core. As a daemon it does not delay an error's exit.
        Thread(target=add_up, daemon=True).start()

    def check(self, command: str, outputs: Iterable[str]) -> None:
        if self.team.rank == 0:
            check_destination(self.out, command, outputs, self._inputs)

    def finish(self, result: Any, lines: list[str], **write_options: Any) -> int:
        sums = dict(self.team.join(self._sums.result()))
        count = Counter(sums.values())
        if self.team.rank == 0:
            result.summary["inputs"] = [{"path": str(path), "sha256": sums[path]} for path in self._inputs]
            if repeated := [str(path) for path in sums if count[sums[path]] > 1]:
                result.summary["warnings"].append(
                    f"These inputs have the same content: {', '.join(repeated[:6])}. Counting data twice makes "
                    "the errors too small."
                )
            result.write(self.out, **write_options)
            if result.converged:
                (self.out / _CHECKPOINT).unlink(missing_ok=True)
            terminal.announce([] if self.quiet else [*lines, f"Results are in {self.out}"], result.warnings)
        return 0 if result.converged else 3


def _input_paths(options: dict[str, Any], *others: str) -> tuple[list[Path], list[Path]]:
    """The timestreams' files and folders as given; and every file that the command reads."""
    given = [Path(name) for name in options.pop("files")]
    return given, [*expand(given), *expand([options[name] for name in others if name in options])]


def _reader_options(options: dict[str, Any]) -> dict[str, Any]:
    reader = {name: options.pop(name) for name in _READER_OPTIONS if name in options}
    return reader | {"columns": ",".join(reader.get("columns", []))}


def _read(files: list[Path], options: dict[str, Any]) -> list[Any]:
    return jointmap.read_timestreams(files, **_reader_options(options))


def _inspect(options: dict[str, Any]) -> int:
    from .._readers.timestreams import read_parts
    from .._timestream import reader_notes, reader_warnings
    from .inspection import describe_parts

    parts = read_parts(options["files"], **_reader_options(options))
    streams = [stream for part in parts for stream in part.streams]
    notes = [f"note: {note}" for note in reader_notes(streams)]
    terminal.announce([*describe_parts(parts), *notes], reader_warnings(streams))
    return 0


def _map(options: dict[str, Any], comm: Any) -> int:
    files, inputs = _input_paths(options, *file_options(MapSettings))
    run = _Run(options, inputs, comm)
    from .._results.map_result import OUTPUTS

    run.check("map", OUTPUTS)
    streams, report = _read(files, options), options.pop("report", True)
    small = sum(len(stream.signal) for stream in streams) <= _ALWAYS_CHECKED_SAMPLES
    options.setdefault("checks", small or report or options.get("errors", True))
    with terminal.progress_bar(run.quiet) as progress:
        result = jointmap.make_map(streams, **options, comm=comm, checkpoint=run.out / _CHECKPOINT, progress=progress)
    return run.finish(result, terminal.describe_map(result.summary), report=report)


def _calibrate(options: dict[str, Any]) -> int:
    from .._results.calibration_result import OUTPUTS

    files, inputs = _input_paths(options, *file_options(CalibrationSettings))
    run = _Run(options, inputs)
    run.check("calibrate", OUTPUTS)
    streams = _read(files, options)
    with terminal.progress_bar(run.quiet) as progress:
        result = jointmap.calibrate(streams, **options, progress=progress)
    lines = [f"Dipole: {'; '.join(result.summary['dipole'])}", *terminal.tabulate(result.gains)]
    return run.finish(result, lines + [f"note: {note}" for note in result.notes])


def _spectrum(options: dict[str, Any]) -> int:
    from .._results.spectrum_result import OUTPUTS

    folder = options.pop("map_dir")
    mapped = jointmap.load_map(folder)
    inputs = [folder / name for name in (SUMMARY, *mapped.summary["outputs"]) if (folder / name).exists()]
    run = _Run(options, inputs)
    run.check("spectrum", OUTPUTS)
    with terminal.progress_bar(run.quiet) as progress:
        result = jointmap.estimate_spectrum(mapped, **options, progress=progress)
    return run.finish(result, terminal.tabulate(result.bandpowers))


def _simulate(options: dict[str, Any]) -> int:
    from .._results.write_timestream import write_timestream

    path, force = options.pop("out"), options.pop("force", False)
    if path.is_dir() or (path.exists() and not force):
        raise InputError(f"{path} exists. Choose another --out, or replace a file with --force.")
    stream, sky = jointmap.simulate(**options)
    write_timestream(path, stream, {"sky": sky})
    print(f"Wrote {sky.size:,} samples to {path}")
    return 0


def _paper(options: dict[str, Any]) -> int:
    from .._results.atomic import replacing
    from .._team import default_threads
    from .._workflow.config import load_config, workflow_folder

    folder, config = options["out"], load_config(options.get("config"))
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the workflow needs a folder")
    # Snakemake gets the settings as checked here, whatever encoding the user's file had.
    with replacing(used := folder.resolve() / "settings-used.json") as scratch:
        scratch.write_text(config.with_absolute_paths().model_dump_json(indent=1), encoding="utf-8")
    command = [sys.executable, "-m", "snakemake", *options.get("targets", [])]
    command += ["--snakefile", str(workflow_folder() / "Snakefile"), "--configfile", str(used)]
    command += ["--cores", str(options.get("threads") or default_threads())]
    status = subprocess.run(command, cwd=folder, check=False).returncode
    if status == 0:
        print(f"The results are in {folder}")
    return status


def run(options: dict[str, Any], comm: Any) -> int:
    command = options.pop("command")
    if command == "map":
        return _map(options, comm)
    if comm is not None and comm.rank > 0:  # only map-making is spread over ranks
        return 0
    others = {
        "calibrate": _calibrate,
        "spectrum": _spectrum,
        "simulate": _simulate,
        "inspect": _inspect,
        "paper": _paper,
    }
    return others[command](options)
