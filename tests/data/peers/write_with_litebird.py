"""Writes the litebird-*.h5 fixtures. Run it here, in an environment with litebird_sim==0.18.0."""

import tempfile
from pathlib import Path

import litebird_sim as lbs
import numpy as np
from astropy.time import Time
from litebird_sim.io import write_list_of_observations

SKY = np.random.default_rng(0).normal(size=(3, 12 * 16**2))  # K, RING, ecliptic


def write(name, start, hwp, full_pointings):
    scratch = Path(tempfile.mkdtemp())
    simulation = lbs.Simulation(
        base_path=scratch,
        start_time=start,
        duration_s=400,
        random_seed=0,
        imo=lbs.Imo(flatfile_location=lbs.PTEP_IMO_LOCATION),
    )
    strategy = lbs.SpinningScanningStrategy(
        spin_sun_angle_rad=0.8, precession_rate_hz=1e-3, spin_rate_hz=1 / 90, start_time=start
    )
    simulation.set_scanning_strategy(strategy, delta_time_s=7.0)
    simulation.set_instrument(lbs.InstrumentInfo(name="i", spin_boresight_angle_rad=0.9))
    if hwp:
        simulation.set_hwp(lbs.IdealHWP(ang_speed_radpsec=0.77, start_angle_rad=0.3))
    detectors = [
        lbs.DetectorInfo(
            name=n,
            sampling_rate_hz=2.0,
            bandcenter_ghz=100.0,
            quat=[0.0, np.sin(a), 0.0, np.cos(a)],
            pol_angle_rad=p,
            pol_efficiency=e,
        )
        for n, a, p, e in (("A", 0.01, 0.3, 1.0), ("B", -0.02, 1.2, 0.9))
    ]
    fields = [
        lbs.TodDescription(name=n, units=lbs.Units.K_CMB, dtype=np.float64, description=n) for n in ("tod", "dipole")
    ]
    simulation.create_observations(detectors=detectors, num_of_obs_per_detector=2, tods=fields)
    simulation.prepare_pointings()
    sky = lbs.HealpixMap(SKY, nside=16, units=lbs.Units.K_CMB, coordinates=lbs.CoordinateSystem.Ecliptic)
    lbs.scan_map_in_observations(simulation.observations, maps=sky)
    if isinstance(start, Time):
        motion = lbs.spacecraft_pos_and_vel(lbs.SpacecraftOrbit(start), simulation.observations, delta_time_s=100.0)
        lbs.add_dipole_to_observations(
            simulation.observations, motion, dipole_type=lbs.DipoleType.TOTAL_EXACT, component="dipole"
        )
    for observation in simulation.observations:
        observation.local_flags = np.zeros(observation.tod.shape, dtype=np.uint8)
        observation.local_flags[0, 10:20] = 1  # the run after it is longer than uint8 can count
        observation.local_flags[1, 200:210] = 1
    written = write_list_of_observations(
        simulation.observations,
        scratch,
        tod_dtype=np.float64,
        pointings_dtype=np.float32,
        write_full_pointings=full_pointings,
    )
    for i, path in enumerate(written):
        Path(f"litebird-{name}-{i}.h5").write_bytes(Path(path).read_bytes())


write("hwp-dates", Time("2024-05-01T00:00:00"), hwp=True, full_pointings=False)
write("hwp-stored", 50.0, hwp=True, full_pointings=True)
write("plain", 50.0, hwp=False, full_pointings=False)
