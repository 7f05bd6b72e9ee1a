import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    QUICK,
    all_sky,
    blob,
    centred,
    fence,
    knee_table,
    on_patch,
    raster,
    red_noise,
    rms,
    warned,
    with_signal,
)

import jointmap
from jointmap import InputError, Timestream, make_map
from jointmap._estimation.knee_fit import band_average
from jointmap._simulation.noise import random_flags, stationary_noise
from jointmap._simulation.scans import fence_scan
from jointmap._sky.healpix import Healpix


@pytest.mark.parametrize("run", [1, 20])
def test_eight_hits_a_pixel_with_flags_give_unbiased_noise_and_honest_errors(run):
    stream, sky = fence(run, side=90, hits=8, knee=0.01)
    flag = random_flags(len(stream.signal), 0.1, run, np.random.default_rng(0))
    result = make_map(with_signal(stream, stream.signal + 1000, flag=flag))
    noise, above = result.noise, result.noise.f_lo_hz > 0.01
    truth = 2 * band_average(noise.f_lo_hz, noise.f_hi_hz, 0.01, 1)
    assert np.average((noise.psd / truth)[above], weights=(noise.f_hi_hz - noise.f_lo_hz)[above]) == pytest.approx(
        1, abs=0.02
    )
    assert rms(((noise.psd - truth) / noise.psd_sigma)[above]) == pytest.approx(1, abs=0.3)
    assert rms(centred(result.map - sky[result.pixels]) / result.sigma) == pytest.approx(1, abs=0.07)
    assert "simulations" in result.summary["sigma_method"]
    assert result.converged
    assert result.warnings == []


def test_the_papers_estimators_are_low_by_what_the_map_absorbs():
    stream, _ = fence(side=40, hits=8, knee=0.002)
    levels = {
        e: np.median(make_map(stream, estimator=e, **QUICK).noise.psd[-10:]) for e in ("reml", "joint", "marginal")
    }
    assert levels["joint"] < levels["marginal"] < 0.93 * levels["reml"]


@pytest.mark.parametrize("kind", ["bilinear", "nearest"])
def test_bilinear_pointing_keeps_a_source_and_nearest_only_with_a_warning(kind):
    sky = blob(30, 0.25)
    stream = raster(sky, 30000, white=0.1, knee=0.5, slope=2)
    result = make_map(stream, pixel_size_arcmin=6, interpolation=kind, errors=False)
    truth = on_patch(result, sky)
    assert np.nansum(result.map * truth) / np.nansum(truth**2) == pytest.approx(
        1, abs=0.03 if kind == "bilinear" else 0.1
    )
    assert warned(result, "Use --interpolation bilinear") == (kind == "nearest")


def test_spikes_are_flagged():
    stream = raster(blob(3, 0.3))
    signal, places = stream.signal.copy(), [500, 4000, 9000, 9001, 9002, 15000, 17000]
    signal[places] += [12, -40, 25, 30, 20, 1e4, 1e9]
    flag = np.isin(np.arange(len(signal)), places)
    found = make_map(with_signal(stream, signal), pixel_size_arcmin=8)
    told = make_map(with_signal(stream, signal, flag=flag), pixel_size_arcmin=8)
    assert len(places) <= found.summary["flagged"]["spike"] <= len(places) + 3
    assert rms((found.map - told.map) / told.sigma) < 0.15
    assert "spike" not in told.summary["flagged"]


@pytest.mark.parametrize("interpolation", ["bilinear", "nearest"])
@pytest.mark.parametrize("sigma_deg", [0.015, 0.03, 0.08])
def test_a_bright_point_source_is_no_spike(interpolation, sigma_deg):
    stream = raster(blob(2000, sigma_deg, (40.21, 20.13)), 40000)
    result = make_map(stream, pixel_size_arcmin=5, interpolation=interpolation, **QUICK)
    assert "spike" not in result.summary["flagged"]


@settings(max_examples=8)
@given(st.sampled_from([1e-12, 3e-5, 7.0, 1e12]), st.floats(-1e6, 1e6), st.sampled_from([np.nan, np.inf, 0.0, -1e20]))
def test_scale_offset_and_flagged_values_have_no_effect(scale, offset, rubbish):
    stream, _ = fence()
    flag = random_flags(len(stream.signal), 0.1, 3, np.random.default_rng(0))
    plain = make_map(with_signal(stream, stream.signal, flag=flag))
    changed = make_map(with_signal(stream, np.where(flag, rubbish, scale * (stream.signal + offset)), flag=flag))
    np.testing.assert_allclose(changed.map / scale, plain.map, atol=1e-7)
    np.testing.assert_allclose(changed.sigma / scale, plain.sigma, rtol=1e-6)
    np.testing.assert_allclose(changed.noise.psd / scale**2, plain.noise.psd, rtol=1e-6)


@settings(max_examples=5)
@given(st.permutations(range(4)), st.integers(0, 100))
def test_the_order_of_files_and_rows_has_no_effect(order, seed):
    stream, _ = fence()
    parts = np.array_split(np.arange(len(stream.signal)), 4)
    shuffled = [np.random.default_rng(seed).permutation(np.append(parts[i], parts[i][:9])) for i in order]
    one, other = (
        make_map([Timestream(stream.signal[r], time_s=r * 0.1, pixel=stream.pixel[r]) for r in rows], **QUICK)
        for rows in (parts, shuffled)
    )
    np.testing.assert_allclose(other.map, one.map, atol=1e-9)
    assert other.summary["flagged"] == {"repeated time": 36}


def test_jitter_is_no_gap_and_a_wild_time_allocates_nothing():
    stream, _ = fence()
    time_s = np.arange(len(stream.signal)) + np.random.default_rng(0).uniform(-0.3, 0.3, len(stream.signal))
    time_s[[100, 200]] = 1e17, -1e300
    result = make_map(with_signal(stream, stream.signal, time_s=time_s))
    assert result.summary["flagged"]["segment too short"] == 2
    assert rms((result.map - make_map(stream).map) / result.sigma) < 0.1


@pytest.mark.parametrize("centre", [(0.0, 10.0), (77.0, 90.0), (200.0, -89.5)])
def test_fields_across_zero_longitude_and_on_a_pole(centre):
    from jointmap._sky.sphere import unit_vectors

    def sky(lon, lat):
        return 300 * unit_vectors(lon, lat) @ [0.5, 1.0, 0.2]

    result = make_map(raster(sky, centre=centre), pixel_size_arcmin=12)
    assert max(result.map.shape) < 18
    assert rms((result.map - on_patch(result, sky)) / result.sigma) < 1.4


def test_noiseless_data_return_the_sky():
    stream, sky = fence()
    result = make_map(with_signal(stream, sky[stream.pixel]))
    np.testing.assert_allclose(result.map, sky, atol=1e-6)
    assert warned(result, "no measurable noise")


def test_polarisation_has_honest_errors_and_cuts_pixels_seen_at_one_angle():
    rng, n, grid = np.random.default_rng(3), 40000, Healpix(6)
    lon, lat, _ = all_sky(n)
    pixels, sky = grid.nearest(lon, lat), rng.normal(size=(3, 432))
    psi = np.where(pixels < 5, 0.4, 0.9 * np.arange(n)).astype(np.float32)
    signal = sky[0, pixels] + 0.8 * (sky[1, pixels] * np.cos(2.0 * psi) + sky[2, pixels] * np.sin(2.0 * psi))
    stream = Timestream(signal + red_noise(n, rng), pixel=pixels, psi_rad=psi, pol_efficiency=0.8)
    result = make_map(stream, nside=6, stokes="IQU")
    assert result.summary["pixels_cut"] == 5
    assert np.isnan(result.map[:, :5]).all()
    for found, truth, sigma in zip(result.map, sky, result.sigma, strict=True):
        assert rms(centred(found - truth) / sigma) == pytest.approx(1, abs=0.12)


def detector_array(atmosphere, n_detectors=10, n=3000, seed=6):
    rng, side = np.random.default_rng(seed), 20
    sky, path = centred(rng.normal(size=side * side)), np.divmod(fence_scan(n, side), side)
    shared = atmosphere * stationary_noise(n, lambda f: (0.15 / f) ** 2, rng)
    streams = []
    for d in range(n_detectors):
        pixels = (path[0] + rng.integers(side)) % side * side + (path[1] + rng.integers(side)) % side
        signal = sky[pixels] + rng.uniform(0.7, 1.3) * shared + (1 + d / 5) * rng.normal(size=n)
        streams.append(Timestream(signal, time_s=np.arange(n), pixel=pixels, detector=f"d{d}"))
    return streams, sky


def test_modelling_the_atmosphere_beats_ignoring_it():
    streams, sky = detector_array(5.0)
    modelled, ignored = make_map(streams), make_map(streams, common_modes=0, **QUICK)
    assert modelled.summary["common_modes"] >= 1
    assert rms(modelled.map - sky) < 0.5 * rms(ignored.map - sky)
    assert rms((modelled.map - sky) / modelled.sigma) == pytest.approx(1, abs=0.12)


def test_independent_detectors_get_their_own_spectra_and_a_dead_one_is_dropped():
    streams, _ = detector_array(0.0)
    streams[3] = with_signal(streams[3], np.full(3000, 7.0))
    streams[4] = with_signal(streams[4], streams[4].signal, time_s=np.arange(3000) / 4)
    result = make_map(streams, **QUICK)
    assert result.summary["common_modes"] == 0
    assert warned(result, "d3 is dead or constant")
    for row in result.summary["noise_fit"]:
        d = int(row["detector"][1:])
        assert row["net"] == pytest.approx((1 + d / 5) / (2 if d == 4 else 1), abs=4 * row["net_sigma"])


def test_twin_detectors_of_unequal_gain_do_not_erase_a_source():
    sky, rng = blob(10, 0.3), np.random.default_rng(7)
    stream = raster(sky, knee=0.5, slope=2, white=0.3)
    twins = [
        with_signal(stream, gain * stream.signal + 0.2 * rng.normal(size=20000), detector=str(gain))
        for gain in (0.95, 1.05)
    ]
    result = make_map(twins, pixel_size_arcmin=8, **QUICK)
    truth = on_patch(result, sky)
    assert np.nansum(result.map * truth) / np.nansum(truth**2) == pytest.approx(1, abs=0.1)


def test_bad_weather_loses_weight_and_the_local_spectra_read_back(tmp_path):
    stream, sky = fence(8, side=16, hits=120)
    signal, bad = stream.signal.copy(), slice(5000, 9000)
    signal[bad] += 8 * np.random.default_rng(0).normal(size=4000)
    stream = with_signal(stream, signal)
    local, steady = make_map(stream), make_map(stream, stationary=True, despike=False, **QUICK)
    assert rms(local.map - sky) < 0.5 * rms(steady.map - sky)
    assert rms((local.map - sky) / local.sigma) == pytest.approx(1, abs=0.15)
    assert 3 <= len(set(local.noise.segment)) <= 6
    local.write(tmp_path, report=False)
    again = make_map(stream, noise=tmp_path / "noise.csv", **QUICK)
    assert rms((again.map - local.map) / local.sigma) < 0.02


def test_a_line_gets_its_own_band():
    stream, _ = fence(9, side=16, hits=80)
    line = 3 * np.sin(2 * np.pi * 0.2113 * np.arange(len(stream.signal)))
    noise = make_map(with_signal(stream, stream.signal + line), **QUICK).noise
    peak = noise.psd.argmax()
    assert noise.f_lo_hz[peak] < 0.2113 < noise.f_hi_hz[peak] < noise.f_lo_hz[peak] + 5e-4
    assert noise.psd[noise.f_lo_hz.searchsorted(0.225)] < 3


@pytest.mark.parametrize(
    ("spectrum", "has_the_form"),
    [(lambda f: 1 + (0.03 / f) ** 1.5, True), (lambda f: (1 + 0.01 / f) / (1 + (f / 0.15) ** 6), False),
     (lambda f: f**2 / (f**2 + 0.02**2), False), (lambda f: f**-1.5, True)],
    ids=["knee", "low-pass", "high-pass", "no white floor"],
)  # fmt: skip
def test_any_shape_in_many_short_segments(spectrum, has_the_form):
    rng = np.random.default_rng(10)
    pixels = (fence_scan(30000, 31) * 7 + np.arange(30000) // 300 * 13) % 961
    sky = centred(rng.normal(size=961))
    noise = np.concatenate([stationary_noise(300, spectrum, rng) + 50 * rng.normal() for _ in range(100)])
    result = make_map(Timestream(sky[pixels] + noise, pixel=pixels, segment=np.arange(30000) // 300))
    assert rms((result.map - sky) / result.sigma) == pytest.approx(1, abs=0.12)
    assert result.summary["noise_fit"][0]["fits"] == has_the_form
    assert any("do not fit" in note for note in result.notes) != has_the_form
    assert not warned(result, "do not fit")


def test_the_knee_fit_has_honest_errors():
    pulls = []
    for seed in range(25):
        (row,) = make_map(fence(seed, hits=200, knee=0.03, slope=1.5)[0], **QUICK).summary["noise_fit"]
        pulls.append(
            [
                (row[key] - truth) / row[f"{key}_sigma"]
                for key, truth in (("net", 1), ("fknee_hz", 0.03), ("alpha", 1.5))
            ]
        )
    assert np.all(np.abs(np.mean(pulls, axis=0)) < 0.7)
    assert rms(pulls) == pytest.approx(1, abs=0.25)


def test_templates_are_fitted_and_degenerate_ones_named():
    stream, sky = fence()
    monitor = 1e7 + np.cumsum(np.random.default_rng(0).normal(size=len(stream.signal)))
    result = make_map(with_signal(stream, stream.signal + 3 * monitor, templates={"monitor": monitor}))
    (row,) = result.summary["templates"]
    assert abs(row["amplitude"] - 3) < 3 * row["amplitude_sigma"] < 0.05
    assert rms((result.map - sky) / result.sigma) < 1.3
    assert warned(make_map(with_signal(stream, stream.signal, templates={"fixed": np.sin(stream.pixel)})), "left free")
    for templates, message in (
        ({"a": monitor, "c": np.sin(monitor), "b": 5 - 2 * monitor}, "'a' and template 'b' are degenerate"),
        ({"flat": np.ones(len(monitor))}, "'flat' is constant"),
    ):
        with pytest.raises(InputError, match=message):
            make_map(with_signal(stream, stream.signal, templates=templates))


def test_the_error_of_a_slow_template_has_no_far_tail():
    pulls = []
    for seed in range(100):
        stream, _ = fence(seed)
        walk = np.cumsum(np.random.default_rng(1000 + seed).normal(size=len(stream.signal)))
        result = make_map(with_signal(stream, stream.signal, templates={"walk": walk}), checks=False)
        pulls += [row["amplitude"] / row["amplitude_sigma"] for row in result.summary["templates"]]
    assert 0.8 < rms(pulls) < 1.25
    assert np.abs(pulls).max() < 4


def test_the_null_map_catches_a_gain_that_changed():
    stream, sky = fence(side=16)
    late = np.arange(len(stream.signal)) >= len(stream.signal) // 2
    result = make_map(with_signal(stream, stream.signal + 0.5 * late * sky[stream.pixel]))
    assert warned(result, "two halves")
    assert np.corrcoef(result.null, -sky)[0, 1] > 0.7


def test_a_wrong_noise_table_is_caught_and_the_right_one_is_not():
    stream, _ = fence(knee=0.1)
    assert warned(make_map(stream, noise=knee_table(0.001)), "not white")
    assert make_map(stream, noise=knee_table(0.1)).warnings == []


def test_modes_that_the_scan_leaves_free_are_reported():
    stream, _ = fence()
    apart = with_signal(stream, stream.signal, pixel=stream.pixel + 100, source="other")
    assert warned(make_map([stream, apart]), "2 disconnected patches")
    # With one angle a segment, a uniform Q or U is only an offset.
    turned = [
        with_signal(stream, fence(i)[0].signal, psi_rad=np.full(3840, i * np.pi / 3), source=str(i)) for i in range(3)
    ]
    assert warned(make_map(turned, stokes="IQU"), "unconstrained, besides the mean")


def test_lack_of_convergence_is_reported(monkeypatch):
    monkeypatch.setattr("jointmap._solvers.matrix_free.MAX_ITERATIONS", 2)
    result = make_map(fence(knee=0.3, slope=2)[0], noise=knee_table(0.3, 2), **QUICK)
    assert not result.converged
    assert warned(result, "did not converge")


def test_simulations_repeat_and_their_default_maps_well():
    (first, sky), (second, _) = jointmap.simulate(seed=3), jointmap.simulate(seed=3)
    np.testing.assert_array_equal(first.signal, second.signal)
    assert np.std(sky) == pytest.approx(5 / np.sqrt(56000 / 900), rel=0.3)
    assert make_map(first, pixel_size_arcmin=4).warnings == []
