"""Ensembles of a small simulated camera: how often clean data get a term, and the pulls of what is fitted.

python benchmarks/instrument.py [CLEAN_RUNS [FAULTY_RUNS]]
"""

import sys
from collections import Counter, defaultdict

import numpy as np

import jointmap
from jointmap._paper.camera import photometry, pixel_means
from jointmap._settings import chosen_terms
from jointmap._simulation.camera import draw_faults, point_source

SIDE, SAMPLES, PEAK = 3, 12000, 300


def run(seed, peak, faults, errors):
    streams, _ = jointmap.simulate(
        "camera", n_samples=SAMPLES, camera_side=SIDE, source_peak=peak, signal_to_noise=0, faults=faults, seed=seed
    )
    return jointmap.make_map(streams, pixel_size_arcmin=1, errors=errors, checks=False, threads=1)


def clean(runs):
    found = [run(seed, (0, 10, PEAK)[seed % 3], "none", False).summary["instrument"] for seed in range(runs)]
    print(f"{sum(map(bool, found))} of {runs} clean runs adopted a term:", dict(Counter(t for f in found for t in f)))


def faulty(runs):
    pulls = defaultdict(list)
    for seed in range(runs):
        result, truth = run(seed, PEAK, "all", True), draw_faults(chosen_terms("all", "all"), SIDE**2, seed)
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


if __name__ == "__main__":
    counts = [*map(int, sys.argv[1:]), *(120, 12)[len(sys.argv) - 1 :]]
    clean(counts[0])
    faulty(counts[1])
