"""Six nights of 14 detectors, a million samples in all, with TOAST's atmosphere: write_toast_season.py FOLDER"""

import sys
from pathlib import Path

import numpy as np
import toast

sys.path.append(str(Path(__file__).parents[2] / "scripts"))
from simulate_with_toast import observe, on_the_ground, save

SEED = 1
rng, data = np.random.default_rng(SEED), toast.Data(toast.Comm())
truth = on_the_ground(data, rng, SEED, plate=False, nights=6, seconds=1200)
observe(data, rng, SEED, truth, polarised=True, plate=False, chance_of_changes=0)
save(data, truth, Path(sys.argv[1]))
