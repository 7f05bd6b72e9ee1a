"""Small files that TOAST and litebird_sim wrote, by the scripts beside them."""

import shutil

import h5py
import healpy as hp
import numpy as np
import pytest
from support import ROOT

from jointmap import InputError, read_timestreams
from jointmap._sky.dipole import Dipole

FOLDER = ROOT / "tests/data/peers"
SKY = np.random.default_rng(0).normal(size=(3, 12 * 16**2))


def read(pattern, **options):
    paths = sorted(FOLDER.glob(pattern))
    assert paths
    return read_timestreams(paths, **options)


@pytest.mark.parametrize(
    "kind", ["toast-ground", "toast-ground-hwp", "litebird-plain", "litebird-hwp-dates", "litebird-hwp-stored"]
)
def test_our_pointing_reproduces_the_peers_scan_of_the_sky(kind):
    for stream in read(f"{kind}-?.h5"):
        i, q, u = SKY[:, hp.ang2pix(16, stream.lon_deg[:], stream.lat_deg[:], lonlat=True)]
        psi = stream.psi_rad[:]
        assert psi.dtype == np.float64
        expected = i + stream.pol_efficiency * (q * np.cos(2 * psi) + u * np.sin(2 * psi))
        np.testing.assert_allclose(stream.signal[:], expected, atol=1e-5)
        assert (stream.unit, stream.frame) == (("mK", "equatorial") if "toast" in kind else ("K_CMB", "ecliptic"))


def test_toast_flags_masks_and_scan_intervals(tmp_path):
    shutil.copy(FOLDER / "toast-ground-0.h5", path := tmp_path / "a")
    with h5py.File(path, "r+") as file:
        turning = file["shared/was_scanning"][()] == 0
        file["shared/flags"][:] = 0
    marked = np.arange(len(turning)) // 10 == 1
    assert 0 < turning.mean() < 0.5
    found = {s.detector: s.flag[:] for s in read_timestreams(path)}
    np.testing.assert_array_equal(found["A"], turning | marked)
    np.testing.assert_array_equal(found["B"], turning)
    found = {s.detector: s.flag[:] for s in read_timestreams(path, flag_mask=64)}
    np.testing.assert_array_equal([found["A"], found["B"]], [0 * marked, marked])
    with pytest.raises(InputError, match=r"no field 'sky'.*'dipole', 'flags', 'signal'"):
        read_timestreams(path, columns="signal=sky")


def test_litebird_flags_clipped_once_are_repaired_and_twice_refused(tmp_path):
    a, b = read("litebird-plain-1.h5")
    assert np.flatnonzero(a.flag[:]).tolist() == list(range(10, 20))
    assert np.flatnonzero(b.flag[:]).tolist() == list(range(200, 210))
    assert a.time_s[0] == 250
    shutil.copy(FOLDER / "litebird-plain-1.h5", path := tmp_path / "a")
    with h5py.File(path, "r+") as file:
        file["flags_0001"][0, 0] = 7
    with pytest.raises(InputError, match="clips run lengths"):
        read_timestreams(path)


def test_the_dipole_is_toasts_given_its_velocity():
    from jointmap._sky.dipole import CMB_TEMPERATURE_K, LIGHT_SPEED_KM_S

    toasts_solar = (1e6 * CMB_TEMPERATURE_K * 370.08 / LIGHT_SPEED_KM_S, 263.99, 48.25)
    for stream in read("toast-ground-?.h5", columns="signal=dipole"):
        good = np.flatnonzero(~stream.flag[:])
        np.testing.assert_allclose(Dipole(toasts_solar).seen_by(stream, good), stream.signal[:][good], atol=1e-7)


def test_the_dipole_is_litebirds_but_for_the_spacecrafts_own_orbit():
    """Its files hold no velocity. L2 moves 1% faster than the Earth, and the probe circles it."""
    for stream in read("litebird-hwp-dates-?.h5", columns="signal=dipole"):
        rows = slice(0, len(stream.signal))
        assert np.abs(Dipole().seen_by(stream, rows) - stream.signal[:]).max() < 5e-6
        assert np.abs(Dipole(orbital=False).seen_by(stream, rows) - stream.signal[:]).max() > 1e-4
