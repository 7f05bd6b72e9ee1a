"""Small files that TOAST and litebird_sim wrote, by the scripts beside them."""

import gzip
import json
import shutil

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.coordinates import get_body_barycentric_posvel
from astropy.time import Time
from support import ROOT

from jointmap import InputError, read_timestreams
from jointmap._sky.dipole import Dipole
from jointmap._sky.sphere import rotation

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


@pytest.fixture
def edited(tmp_path):
    def edit(name):
        shutil.copy(FOLDER / name, tmp_path / "a")
        return h5py.File(tmp_path / "a", "r+")

    return edit


def test_toast_variants_that_are_read(edited, tmp_path):
    with edited("toast-ground-0.h5") as file:
        signal, packed = file["detdata/signal"][()], [gzip.compress(row.tobytes()) for row in file["detdata/signal"]]
        del file["detdata/signal"], file["instrument"].attrs["site_lat_deg"]
        file["detdata/signal/compressed"] = np.frombuffer(b"".join(packed), "u1")
        file["detdata/signal/compressed"].attrs.update(units="mK", dtype="float64", comp_type="gzip")
        file["detdata/signal/ranges"] = [[0, len(packed[0])], [len(packed[0]), len(b"".join(packed))]]
        file.move("shared/times", "shared/clock")
        file["intervals"].attrs["times"] = "clock"
        earth = get_body_barycentric_posvel("earth", Time("2024-07-01"))
        for name, vector in zip(("position", "velocity"), earth, strict=True):
            file["shared"][name][:] = rotation("equatorial", "galactic") @ vector.xyz.value
    streams = read_timestreams(tmp_path / "a")
    np.testing.assert_array_equal([stream.signal[:] for stream in streams], signal)
    assert (streams[0].unit, streams[0].frame) == ("mK", "galactic")


def test_toast_variants_that_are_refused(edited, tmp_path):
    with edited("toast-ground-hwp-0.h5") as file:
        file["detdata/weights"] = np.ones((*file["detdata/signal"].shape, 3))
    with pytest.raises(InputError, match="not one value a sample"):
        read_timestreams(tmp_path / "a", templates=["weights"])
    with edited("toast-ground-hwp-0.h5") as file:
        file.attrs["observation_detectors"] = '["demod0_A", "demod4r_A"]'
    with pytest.raises(InputError, match="is demodulated"):
        read_timestreams(tmp_path / "a")


def test_litebird_components_add_up_and_unnamed_detectors_keep_their_numbers(edited, tmp_path):
    with edited("litebird-hwp-stored-0.h5") as file:
        detectors = [d | {"name": "", "mueller_hwp": [[1]]} for d in json.loads(file["tod"].attrs["detectors"])]
        file["tod"].attrs.update(detectors=json.dumps(detectors), units="MJy_over_sr")
        file.copy("tod", "more")
        file.attrs["det_idx"] = json.dumps([7 + i for i in range(len(detectors))])
    one, both = (read_timestreams(tmp_path / "a", columns=names)[0] for names in (None, "signal=tod,signal=more"))
    np.testing.assert_array_equal(both.signal[:], 2 * one.signal[:])
    assert (one.detector, one.unit) == ("7", "MJy/sr")
    assert "'more'" in one.notes[0]
    assert any("not ideal" in warning for warning in one.warnings)
