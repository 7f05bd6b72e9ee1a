"""Ensembles of simulated cameras: how often clean data get a finding, and the pulls of what is fitted.

python benchmarks/instrument.py clean|faulty|drifting RUNS
"""

import sys
from collections import Counter, defaultdict
from itertools import chain

import numpy as np

import jointmap
from jointmap._paper.camera import photometry, pixel_means
from jointmap._settings import chosen_terms
from jointmap._simulation.camera import draw_faults, point_source
from jointmap._simulation.noise import knee_spectrum, stationary_noise
from jointmap._simulation.scans import fence_scan

PEAK = 300


def run(seed, peak, faults, errors, side=4, samples=20000, checks=False):
    streams, _ = jointmap.simulate(
        "camera", n_samples=samples, camera_side=side, source_peak=peak, signal_to_noise=0, faults=faults, seed=seed
    )
    return jointmap.make_map(streams, pixel_size_arcmin=1, errors=errors, checks=checks, threads=1)


def clean(runs):
    found = []
    for seed in range(runs):
        result = run(seed, (0, 10, PEAK)[seed % 3], "none", False, 3, 12000, checks=True)
        found.append([*result.summary["instrument"], *result.summary["flagged"], *result.warnings])
    print(f"{sum(map(bool, found))} of {runs} clean runs got a term, a flag or a warning:", Counter(chain(*found)))


def faulty(runs):
    pulls = defaultdict(list)
    for seed in range(runs):
        result, truth = run(seed, PEAK, "all", True), draw_faults(chosen_terms("all", "all"), 16, seed)
        values = {"gain": truth.gain, "lag_s": truth.lag_s, "time_constant_s": truth.time_constant_s}
        values |= dict(zip(("offset_x_arcmin", "offset_y_arcmin"), truth.offset_arcmin.T, strict=True))
        for name, value in values.items():
            pulls[name].extend((result.detectors[name] - value) / result.detectors[f"{name}_sigma"])
        error = result.map - pixel_means(result, point_source(PEAK))
        pulls["map"].extend(((error - np.nanmean(error)) / result.sigma)[np.isfinite(error)])
        print(
            "seed {}: peak {:.3f}, flux {:.3f}, noise {:.3f}".format(seed, *photometry(result, PEAK)),
            result.warnings,
            flush=True,
        )
    for name, values in pulls.items():
        print(f"rms pull of {name}: {np.sqrt(np.nanmean(np.square(values))):.2f}")


def drifting(runs):
    """A template that only drifts, under 1/f^2 noise, leans on the few slowest modes."""
    pixels, pulls = fence_scan(2160, 6), []
    for seed in range(runs):
        noise = stationary_noise(len(pixels), knee_spectrum(0.02, 2), np.random.default_rng(100 + seed))
        stream = jointmap.Timestream(noise, pixel=pixels, templates={"drift": np.linspace(0, 1, len(pixels))})
        (row,) = jointmap.make_map(stream, checks=False, threads=1).summary["templates"]
        pulls.append(row["amplitude"] / row["amplitude_sigma"])
    print(f"rms pull of a drifting template: {np.sqrt(np.mean(np.square(pulls))):.2f}")


if __name__ == "__main__":
    {"clean": clean, "faulty": faulty, "drifting": drifting}[sys.argv[1]](int(sys.argv[2]))
