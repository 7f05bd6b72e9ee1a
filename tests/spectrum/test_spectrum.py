import healpy as hp
import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import eval_legendre
from scipy.stats import multivariate_normal
from support import QUICK, all_sky, blob, on_patch, raster, red_noise, rms

from jointmap import InputError, Timestream, estimate_spectrum, make_map
from jointmap._estimation.loop import Estimator
from jointmap._estimation.posterior import Posterior
from jointmap._model.basis import mode_frequencies, to_modes
from jointmap._paper.spectra import _Survey
from jointmap._sky.sphere import unit_vectors
from jointmap._spectrum import signal
from jointmap._spectrum.joint import fit_spectra, map_likelihood
from jointmap._spectrum.likelihood import MapLikelihood
from jointmap._workflow.config import load_config


@pytest.mark.parametrize(("width_deg", "l_max"), [(80, 40), (0.5, 3000)])
def test_the_signal_covariance_is_the_legendre_sum(width_deg, l_max):
    rng, ell = np.random.default_rng(0), np.arange(l_max)
    directions = unit_vectors(*rng.uniform(-width_deg, width_deg, (2, 12)))
    c_ell = signal.gaussian_beam(width_deg * 6, l_max - 1) ** 2 / (1 + ell)
    cosine = np.clip(directions @ directions.T, -1, 1)[..., None]
    expected = eval_legendre(ell, cosine) @ ((2 * ell + 1) * c_ell / 4 / np.pi)
    np.testing.assert_allclose(signal.signal_covariance(directions, c_ell)[0], expected, atol=1e-8 * expected.max())
    np.testing.assert_allclose(signal.gaussian_beam(30, 500), hp.gauss_beam(np.radians(0.5), 500))


@pytest.fixture(scope="module")
def survey():
    return _Survey.of(load_config().spectra, 8)


@pytest.mark.parametrize("covariance", ["C_N", "C_eff"])
def test_the_likelihood_and_its_maximum_are_scipys(survey, covariance):
    _, solver = survey.observe(np.random.default_rng(1))
    found = map_likelihood(solver, survey.mock.converge(solver, Estimator("joint")), survey.bands)
    if covariance == "C_eff":
        effective = Posterior(solver, survey.mock.bands).effective_covariance(found.sky, "joint")
        found = MapLikelihood(found.sky, effective, found.unmeasured, survey.bands)
    kept = null_space(found.unmeasured.T)

    def direct(powers):
        total = np.tensordot(powers, survey.bands, 1) + found.noise_covariance
        return multivariate_normal.logpdf(found.sky @ kept, cov=kept.T @ total @ kept)

    best, converged = found.maximise()
    other = best.powers * [2, 0.5]
    assert converged
    assert best.log_likelihood - found.at(other).log_likelihood == pytest.approx(direct(best.powers) - direct(other))
    search = minimize(lambda p: -direct(np.exp(p)), np.log(other), method="Nelder-Mead")
    np.testing.assert_allclose(best.powers, np.exp(search.x), rtol=0.01)


def test_fitting_both_spectra_maximises_the_likelihood_of_the_timestream(survey):
    rng, mock = np.random.default_rng(2), survey.mock
    n = len(mock.pixels)
    data = (survey.root @ rng.normal(size=len(survey.root)))[mock.pixels] + red_noise(n, rng)
    _, point, noise = fit_spectra(mock.solver(data), mock.bands, survey.bands, tolerance_sigma=1e-3)
    basis = to_modes(np.eye(n), True)[:, 1:]
    pointing, band = (
        basis.T @ np.eye(len(survey.root))[mock.pixels],
        mock.edges[1:-1].searchsorted(mode_frequencies(n, True)[1:]),
    )

    def direct(p):
        total = pointing @ np.tensordot(p[:2], survey.bands, 1) @ pointing.T + np.diag(p[2:][band])
        return -np.linalg.slogdet(total)[1] / 2 - data @ basis @ np.linalg.solve(total, data @ basis) / 2

    best = np.append(point.powers, noise.level)
    slopes = [(direct(best * (1 + step)) - direct(best * (1 - step))) / 2e-4 for step in 1e-4 * np.eye(len(best))]
    assert np.abs(slopes).max() < 0.03


def test_bandpowers_of_healpys_skies_on_a_cut_sky_have_unit_pulls():
    lon, lat, _ = all_sky(12000)
    pixels, ell, pulls = hp.ang2pix(4, lon, lat, lonlat=True), np.arange(11), []
    root = np.sqrt(2 * np.pi * 0.05 * (ell >= 2) / np.maximum(ell * (ell + 1), 1))
    covered = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        alm = hp.map2alm(rng.normal(size=3072) * np.sqrt(3072 / 4 / np.pi), 10, iter=0)
        sky = hp.alm2map(hp.almxfl(alm, root), 4, fwhm=np.radians(5))
        stream = Timestream(sky[pixels] + red_noise(12000, rng), pixel=pixels, flag=pixels // 16 == 5)
        found = estimate_spectrum(make_map(stream, nside=4, **QUICK), bins=[2, 7, 11], beam_fwhm_arcmin=300)
        pulls.append([found.bandpowers["d_ell"] - 0.05, found.bandpowers["d_ell_sigma"]])
        covered.append((found.bandpowers["d_ell_lower"] < 0.05) & (found.bandpowers["d_ell_upper"] > 0.05))
    assert np.mean(covered) == pytest.approx(0.683, abs=3 * np.sqrt(0.683 * 0.317 / 80))
    errors, sigma = np.moveaxis(pulls, 1, 0)
    assert abs(np.mean(errors / sigma.mean(axis=0))) < 3 / np.sqrt(80)
    assert rms(errors / sigma.mean(axis=0)) == pytest.approx(1, abs=3 / np.sqrt(160))


def test_the_wiener_map_of_a_patch_is_nearer_the_sky_and_survives_the_folder(tmp_path):
    sky = blob(1, 0.3)
    mapped = make_map(raster(sky, 8000), pixel_size_arcmin=8)
    mapped.write(tmp_path, report=False)
    direct, stored = estimate_spectrum(mapped), estimate_spectrum(tmp_path)
    np.testing.assert_allclose(stored.bandpowers["d_ell"], direct.bandpowers["d_ell"], rtol=1e-6)
    truth = on_patch(mapped, sky)
    assert direct.converged
    assert np.nanstd(direct.wiener - truth) < 0.7 * np.nanstd(mapped.map - truth)


def test_the_shortcuts_for_many_pixels_find_the_same_bandpowers(monkeypatch):
    mapped = make_map(raster(blob(1, 0.1), 8000), pixel_size_arcmin=6, **QUICK)
    exact = estimate_spectrum(mapped)
    monkeypatch.setattr("jointmap._spectrum.likelihood._FEW_PIXELS", 200)
    monkeypatch.setattr("jointmap._spectrum.likelihood._GUESSING_PIXELS", 150)
    quick, sigma = estimate_spectrum(mapped), exact.bandpowers["d_ell_sigma"]
    assert quick.converged
    assert np.abs((quick.bandpowers["d_ell"] - exact.bandpowers["d_ell"]) / sigma).max() < 0.15
    np.testing.assert_allclose(quick.bandpowers["d_ell_sigma"], sigma, rtol=0.05)


def test_likelihood_intervals_are_those_of_a_chi2_variate():
    from jointmap._spectrum.likelihood import likelihood_intervals

    modes, signal, noise = 12, 2.0, 0.5
    total = signal + noise
    fisher = np.array([[modes / total**2 / 2]])
    ends = noise + likelihood_intervals(np.array([signal]), np.array([modes / total]), fisher, fisher[0] ** -0.5)
    np.testing.assert_allclose(modes * (total / ends + np.log(ends / total) - 1), 1)
    assert ends[0] < total < ends[1]


def test_a_large_map_and_bad_bins_are_refused():
    lon, lat, _ = all_sky(60000)
    stream = Timestream(red_noise(60000, np.random.default_rng(0)), lon_deg=lon, lat_deg=lat)
    with pytest.raises(InputError, match="limit of 6,500 pixels"):
        estimate_spectrum(make_map(stream, nside=32, interpolation="nearest", **QUICK))
    for bins in ([5], [0, 4], [8, 4], [2, 500]):
        with pytest.raises(InputError, match=r"bins must|no information"):
            estimate_spectrum(make_map(stream, nside=2, **QUICK), bins=bins)
