"""What turning az and el into sky coordinates costs, beside the map: one dish that follows a field for three hours."""

import time

import numpy as np

import jointmap
from jointmap._model.located import on_the_sky
from jointmap._simulation.noise import knee_spectrum, stationary_noise

SITE = (0.0, -90.0, 2835.0)  # at the pole, a field keeps its elevation and turns once a day


def dish(samples):
    t = np.arange(samples) / 100
    az, el = 1.5 * np.sin(t / 2) - 360 * t / 86164, 50 + np.sin(t / 3.236)
    signal = stationary_noise(samples, knee_spectrum(0.002, 1), np.random.default_rng(0))
    return jointmap.Timestream(signal, time_s=1718987400 + t, absolute_time=True, az_deg=az, el_deg=el, site=SITE)


def cpu_s(job, stream):
    job(dish(20000))  # start-up
    times = []
    for _ in range(3):
        began = time.process_time()
        job(stream)
        times.append(time.process_time() - began)
    return min(times)


if __name__ == "__main__":
    stream = dish(2**20)
    turning = cpu_s(lambda stream: on_the_sky([stream], None, False)[0].lon_deg[:], stream)
    mapping = cpu_s(lambda stream: jointmap.make_map(stream, pixel_size_arcmin=3, threads=1), stream)
    print(f"{turning:.2f} s of the map's {mapping:.2f} s: {turning / mapping:.3f}")
