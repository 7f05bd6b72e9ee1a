"""One of jointmap's jobs, timed within this process. It uses the public interface alone, so any release can run it."""

import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import jointmap

task, out = json.loads(sys.argv[1]), Path(sys.argv[2])
keywords, job = task["keywords"], task["job"]
columns, detector = keywords.pop("columns", None), keywords.pop("detector", None)


def quick(data, **options):
    return jointmap.make_map(data, **options, errors=False, checks=False)


def default(data, **options):
    result = jointmap.make_map(data, **options)
    with tempfile.TemporaryDirectory() as folder:
        result.write(folder)
    return result


run = {"default": default}.get(job, quick)
small = run(jointmap.simulate(n_samples=8000)[0], pixel_size_arcmin=8)  # start-up: imports and compiled code
streams = [s for s in jointmap.read_timestreams(task["data"], columns=columns) if detector in (None, s.detector)]
if job == "spectrum":
    jointmap.estimate_spectrum(small)
    result = quick(streams, **keywords)
times = []
for _ in range(task["runs"]):
    began = np.array([time.process_time(), time.perf_counter()])
    if job == "spectrum":
        jointmap.estimate_spectrum(result)
    else:
        result = run(streams, **keywords)
    times.append([time.process_time(), time.perf_counter()] - began)
cpu_s, wall_s = np.min(times, axis=0)
np.save(out / "map.npy", result.map)
figures = {"cpu_s": cpu_s, "wall_s": wall_s, "iterations": result.summary["solver_iterations"]}
(out / "run.json").write_text(json.dumps(figures | {"samples": result.summary["samples"], "warnings": result.warnings}))
