"""Map the camera that tests/data/peers/write_toast_camera.py wrote to a folder, and measure its source."""

import json
import sys
from pathlib import Path

import numpy as np

import jointmap
from jointmap._paper.camera import pixel_means
from jointmap._sky.sphere import unit_vectors

folder = Path(sys.argv[1])
source = json.loads((folder / "source.json").read_text())


def away_beams(lon_deg, lat_deg):
    return np.degrees(np.linalg.norm(unit_vectors(lon_deg, lat_deg) - source["vector"], axis=-1)) / source["fwhm_deg"]


result = jointmap.make_map(
    jointmap.read_timestreams(list(folder.glob("*.h5"))), pixel_size_arcmin=20 * source["fwhm_deg"]
)
truth = pixel_means(result, lambda *place: source["peak_k"] * 2 ** (-4 * away_beams(*place) ** 2))
away, error = pixel_means(result, away_beams), result.map - truth
error -= np.nanmean(error[(away > 2) & (away < 4)])
blank = (away > 2) & np.isfinite(error)
print(f"peak {1 + error.flat[truth.argmax()] / truth.max():.3f}, flux {1 + error[away < 2].sum() / truth.sum():.3f}")
print(f"rms pull off the source {np.std(error[blank] / result.sigma[blank]):.2f}")
print(result.summary["instrument"], result.summary["common_modes"], "shared modes", result.warnings)
