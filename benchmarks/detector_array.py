"""135 detectors x 8 scans of 744 samples on about 60,000 pixels, with default settings.

Each detector has its own spectrum, which falls towards Nyquist. The run is repeated under an
atmosphere that they share, with and without common modes.
"""

import numpy as np

import jointmap
from jointmap._simulation.noise import stationary_noise
from jointmap._simulation.sky import continuous_sky

DETECTORS, SCANS, SAMPLES = 135, 8, 744
SKY = continuous_sky(1.0, 0.3, np.random.default_rng(0))


def observe(atmosphere: float) -> list[jointmap.Timestream]:
    rng = np.random.default_rng(1)
    offsets, couplings = rng.uniform(-0.45, 0.45, (DETECTORS, 2)), rng.uniform(0.7, 1.3, DETECTORS)
    shapes = rng.uniform([0.5, 0.003, 1, 0.1], [2, 0.03, 2, 0.3], (DETECTORS, 4))
    turn, streams = 2 * np.pi * np.arange(SAMPLES) / SAMPLES, []
    for scan in range(SCANS):
        path = 1.38 * (np.sin(3 * turn + 0.9 * scan) + 1j * np.sin(2 * turn + scan)) * np.exp(1j * np.pi * scan / SCANS)
        shared = atmosphere * stationary_noise(SAMPLES, lambda f: (0.05 / f) ** 2, rng)
        for d, shape in enumerate(shapes):

            def spectrum(f, shape=shape):
                white, knee, slope, cutoff = shape
                return white * (1 + (knee / f) ** slope) / (1 + (f / cutoff) ** 4)

            lon, lat = 150 + path.real + offsets[d, 0], path.imag + offsets[d, 1]
            signal = SKY(lon, lat) + stationary_noise(SAMPLES, spectrum, rng) + couplings[d] * shared
            times = 1000 * scan + np.arange(SAMPLES) / 10
            streams.append(jointmap.Timestream(signal, time_s=times, lon_deg=lon, lat_deg=lat, detector=f"d{d}"))
    return streams


def main() -> None:
    print("| atmosphere | common modes | pixels | converged | median error | rms pull |\n" + "|---" * 6 + "|")
    for atmosphere, options in ((0, {}), (1, {}), (1, {"common_modes": 0, "errors": False, "checks": False})):
        streams = observe(atmosphere)
        result = jointmap.make_map(streams, pixel_size_arcmin=1.0, **options)
        rows, columns = np.nonzero(result.hits)
        error = result.map[rows, columns] - SKY(*result.wcs.wcs_pix2world(columns, rows, 0))
        error -= error.mean()
        pull = "" if result.sigma is None else f"{np.std(error / result.sigma[rows, columns]):.2f}"
        print(
            f"| {'yes' if atmosphere else 'no'} | {'off' if options else result.summary['common_modes']} | "
            f"{len(error):,} | {result.converged} | {np.median(np.abs(error)):.3f} | {pull} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
