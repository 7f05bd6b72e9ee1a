"""One run at 2^28 samples and nside 1024, with the noise unknown. It writes 6 GiB of input."""

import h5py
import numpy as np
from cases import SKY_RMS_K, WHITE_RMS_K, satellite_pointing
from measure import WORK, run_jointmap

from jointmap._simulation.noise import knee_spectrum, stationary_noise
from jointmap._sky.healpix import Healpix

SAMPLES, PER_FILE, RATE_HZ, GRID = 2**28, 2**22, 19.0, Healpix(1024)


def main() -> None:
    folder = WORK / "large"
    folder.mkdir(parents=True, exist_ok=True)
    sky = SKY_RMS_K * np.random.default_rng(0).standard_normal(GRID.shape)
    for first in range(0, SAMPLES, PER_FILE):
        if (path := folder / f"{first // PER_FILE:03}.h5").exists():
            continue
        pieces = np.array_split((first + np.arange(PER_FILE)) / RATE_HZ, 64)
        lon, lat, _ = np.hstack([satellite_pointing(piece, SAMPLES / RATE_HZ) for piece in pieces])
        spectrum = knee_spectrum(0.1 / RATE_HZ, 1.0, WHITE_RMS_K**2)
        noise = stationary_noise(PER_FILE, spectrum, np.random.default_rng([1, first]))
        with h5py.File(path, "w") as file:
            file.update(
                {
                    "time": np.concatenate(pieces) + 1000 * (first // PER_FILE),
                    "lon": lon,
                    "lat": lat,
                    "signal": sky[GRID.nearest(lon, lat)] + noise,
                }
            )
    measured = run_jointmap(folder, 1, "quick", threads=2, nside=1024, interpolation="nearest")
    measured["rms_error_k"] = np.nanstd(measured.pop("map") - sky)
    print(measured)


if __name__ == "__main__":
    main()
