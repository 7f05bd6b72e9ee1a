"""What each peer's driver is given, and what it hands back. Drivers run in the peer's environment."""

import json
import sys
import time
from pathlib import Path

import numpy as np

folder, runs, settings, out = Path(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3]), Path(sys.argv[4])
case = json.loads((folder / "case.json").read_text())
data = dict(np.load(folder / "data.npz"))


def timed(make_map):
    """`make_map()` returns the map and its iterations. Reading the data is not counted."""
    seconds = []
    for _ in range(runs):
        began = time.process_time()
        maps, iterations = make_map()
        seconds.append(time.process_time() - began)
    np.save(out / "map.npy", maps)
    (out / "run.json").write_text(json.dumps({"iterations": iterations, "cpu_s": min(seconds)}))
