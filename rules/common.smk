import re
import sys

from snakemake.exceptions import WorkflowError

from jointmap import InputError
from jointmap._workflow.config import validated
from jointmap._workflow.provenance import source_hash

try:
    SETTINGS = validated(config)
except InputError as error:
    raise WorkflowError(str(error)) from None

ENVIRONMENT = "../envs/jointmap.yaml"
FIRST_SCAN = SETTINGS.scans[0]
JOINT = expand("results/joint/{scan}.npz", scan=SETTINGS.scans)
MARGINAL = expand("results/marginal/{scan}.npz", scan=SETTINGS.scans)
SWEEPS = expand("results/sweep/{scan}.npz", scan=SETTINGS.scans)
SPECTRA = expand("results/spectra/{hits}.npz", hits=SETTINGS.spectra.hits)

# Each figure's function in jointmap._paper.figures, and the results that it is given.
FIGURES = {
    "convergence": ("original", {"joint": JOINT}),
    "noise_sn1": ("original", {"joint": JOINT}),
    "noise_sn5": ("original", {"joint": JOINT}),
    "noise_raw_start": ("original", {"joint": JOINT}),
    "pointing_transform": ("original", {"circle": "results/circle.npz"}),
    "joint_vs_marginal": ("estimators", {"marginal": MARGINAL}),
    "dipole_calibration": ("calibration", {"dipole": "results/dipole.npz"}),
    "band_sweep": ("estimators", {"sweeps": SWEEPS}),
    "hits_bias": ("estimators", {"hits": "results/hits.npz"}),
    "gibbs_posterior": ("estimators", {"gibbs": "results/gibbs.npz"}),
    "bandpowers": ("power", {"recovered": "results/bandpowers.npz"}),
    "joint_spectra": ("power", {"compared": SPECTRA}),
}
TABLES = {
    "summary": ("tables", {"joint": JOINT, "marginal": MARGINAL}),
    "formalism": ("tables", {"checked": "results/formalism.npz"}),
    "claims": (
        "claims",
        {
            "joint": JOINT,
            "marginal": MARGINAL,
            "sweeps": SWEEPS,
            "hits": "results/hits.npz",
            "gibbs": "results/gibbs.npz",
            "circle": "results/circle.npz",
            "dipole": "results/dipole.npz",
            "checked": "results/formalism.npz",
        },
    ),
}


def call(function, *sections):
    """What a job runs. It reruns when these settings, or the code that it imports, change."""
    source = f"_paper.{function.rpartition('.')[0]}"
    return {
        "function": function,
        "settings": SETTINGS.sections(*sections),
        "code": source_hash(source, "_workflow.stages"),
    }


def dataset(wildcards):
    return SETTINGS.datasets[wildcards.name]


def datasets_where(test):
    """A pattern for the names of the datasets that pass a test."""
    names = [name for name, found in SETTINGS.datasets.items() if test(found)]
    return "|".join(map(re.escape, names)) or "(?!)"


def files_read(wildcards, command):
    found = dataset(wildcards)
    return found.timestream_files() + found.other_files(command)


def gains_made(wildcards, command):
    found = dataset(wildcards)
    chained = (
        command == "map" and found.calibrate is not None and "gains" not in found.map
    )
    return [f"results/datasets/{wildcards.name}/calibrate/gains.csv"] * chained


def dataset_inputs(command):
    return lambda wildcards: [
        *(path for path in files_read(wildcards, command) if "{" not in path),
        *gains_made(wildcards, command),
    ]


def undeclared_inputs(command):
    """Snakemake reads a brace in an input as a wildcard, so such files are watched from here."""
    return lambda wildcards: [
        Path(path).stat().st_mtime
        for path in files_read(wildcards, command)
        if "{" in path
    ]


def command_line(command):
    """A list of words, which the rule quotes one by one."""

    def words(wildcards, output):
        found, out = dataset(wildcards), Path(output[0]).parent
        flags = found.flags(command) + [
            f"--gains={path}" for path in gains_made(wildcards, command)
        ]
        given = (
            [str(out.with_name("map"))]
            if command == "spectrum"
            else found.timestream_files()
        )
        return ["-m", "jointmap", command, f"--out={out}", *flags, "--", *given]

    return words


def dataset_memory_mb(wildcards, input):
    return max(4000, int(3 * input.size_mb))
