"""What each peer's driver is given, and what it hands back. Drivers run in the peer's environment."""

import json
import sys
import time
from pathlib import Path

import numpy as np

folder, out = Path(sys.argv[1]), Path(sys.argv[2])
case = json.loads((folder / "case.json").read_text())
settings = json.loads(sys.argv[3])
data = np.load(folder / "data.npz")
polarised = case["stokes"] == "IQU"


def signal():
    """With `detrend`, less straight lines between every so many samples: a drift makes jumps at a filter's ends."""
    values = data["signal"]
    if step := settings.pop("detrend", None):
        knots = np.append(np.arange(0, len(values) - 1, step), len(values) - 1)
        values -= np.interp(np.arange(len(values)), knots, [values[max(k - 8, 0) : k + 8].mean() for k in knots])
    return values


def finish(maps, iterations, began):
    seconds = time.perf_counter() - began
    np.save(out / "map.npy", maps)
    (out / "run.json").write_text(json.dumps({"iterations": iterations, "call_s": seconds}))
