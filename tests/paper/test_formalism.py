import numpy as np
import pytest
from support import fence

from jointmap import InputError
from jointmap._estimation.gibbs import effective_sample_size, gibbs_chain, split_r_hat
from jointmap._estimation.loop import Estimator, eta
from jointmap._estimation.posterior import Posterior
from jointmap._model.bands import paper_edges
from jointmap._paper.circle import scan_circle
from jointmap._paper.mock import Mock
from jointmap._paper.posterior import check_formalism
from jointmap._paper.verdict import Claim
from jointmap._simulation.noise import knee_spectrum
from jointmap._simulation.scans import fence_scan, poles_scan
from jointmap._workflow.config import load_config


@pytest.fixture(scope="module")
def differences():
    found = check_formalism(load_config().gibbs)
    return dict(zip(found["check"], found["difference"], strict=True))


def test_derivatives_integrals_and_identities(differences):
    misreadings = {"Wiener covariance, as printed", "mask struck from the inverse of N"}
    assert len(differences) == 11
    for check, difference in differences.items():
        assert difference > 0.01 if check in misreadings else difference < 1e-6, check


def small_posterior(linear_dof, floor_dof, nu=1.0):
    stream, _ = fence(3, 4, 20)
    mock = Mock(stream.pixel, paper_edges(320, 0.02, linear_dof, floor_dof), knee_spectrum(0.02))
    return mock, Posterior(mock.solver(stream.signal), mock.bands, nu), stream.signal


def test_the_joint_posterior_is_the_gaussian_likelihood_times_the_prior():
    mock, posterior, signal = small_posterior(100, 40)
    rng, values = np.random.default_rng(0), []
    for _ in range(2):
        sky, level = rng.normal(size=16), rng.uniform(0.5, 2, len(mock.true_level))
        modes = np.fft.fft(signal - sky[mock.pixels])[1:] / np.sqrt(320)
        variance = level[mock.edges[1:-1].searchsorted(np.abs(np.fft.fftfreq(320)[1:]))]
        direct = -np.sum(np.log(variance) + np.abs(modes) ** 2 / variance) / 2 - np.log(level).sum()
        values.append(posterior.log_joint(sky, level) - direct)
    assert values[0] == pytest.approx(values[1], abs=1e-8)


def test_bands_too_narrow_for_the_prior_are_refused():
    _, posterior, _ = small_posterior(2, 0, nu=0.0)
    with pytest.raises(InputError, match=r"n_alpha \+ 2 nu - 2 <= 0 in bands 0, "):
        posterior.log_marginal(np.zeros(16))


def test_an_indefinite_c_eff_names_the_band_at_fault():
    mock, posterior, _ = small_posterior(100, 40)
    posterior.solver.solve(mock.bands)
    stripes = np.cos(2 * np.pi * (np.arange(16) % 4 + 0.5) / 2) + np.arange(16) % 4
    with pytest.raises(InputError, match=r"not positive definite: the noise in band \d+ \(n_alpha = "):
        posterior.effective_covariance(posterior.solver.solution + 30 * stripes, "marginal")


def test_gibbs_samples_students_t_when_there_is_one_band():
    pixels, rng = np.tile([0, 1, 2], 5), np.random.default_rng(1)
    mock, signal = Mock(pixels, np.array([0, 0.5]), knee_spectrum(0.0)), rng.normal(size=15)
    posterior = Posterior(mock.solver(signal), mock.bands)
    chains = np.array([gibbs_chain(posterior, np.array([start]), 5000, rng)[0] for start in (0.01, 100.0)])
    means, dof = np.bincount(pixels, signal) / 5, 15 - 3
    variance = np.sum((signal - means[pixels]) ** 2) / (dof - 2) / 5 * 2 / 3
    np.testing.assert_allclose(chains.mean(axis=(0, 1)), means - means.mean(), atol=4 * np.sqrt(variance / 1e4))
    np.testing.assert_allclose(chains[:, 10:].var(axis=(0, 1)), variance, rtol=0.07)
    assert split_r_hat(chains).max() < 1.01


def test_the_diagnostics_see_correlation_and_disagreement():
    from scipy.signal import lfilter

    chains = lfilter([1], [1, -0.8], np.random.default_rng(2).normal(size=(4, 20000, 1)), axis=1)
    assert effective_sample_size(chains)[0] == pytest.approx(80000 * 0.2 / 1.8, rel=0.12)
    assert split_r_hat(chains + np.arange(4)[:, None, None])[0] > 1.1


def test_eta_and_the_degrees_of_freedom_of_each_estimator():
    assert eta(np.array([1.0, 2.0, 0.0]), np.array([1.0, 1.0, 0.0])) == pytest.approx(0.2 / 3)
    mock, posterior, _ = small_posterior(100, 40)
    dof = {name: Estimator(name, 1.5).dof(posterior.solver, mock.bands) for name in ("joint", "marginal", "reml")}
    np.testing.assert_allclose(dof["joint"], mock.matrices.modes + 3)
    np.testing.assert_allclose(dof["marginal"], mock.matrices.modes + 1)
    assert dof["reml"].sum() == pytest.approx(320 - 16)


def test_the_papers_scans():
    fence_pixels, poles = fence_scan(56000), poles_scan(56000)
    assert set(np.bincount(fence_pixels)) == {560}
    assert fence_pixels[:20].tolist() == [*range(10), *range(9, -1, -1)]
    assert np.bincount(poles).tolist() == [560] * 80 + [5600] * 2


def test_the_great_circle_transform_is_the_analytic_one():
    found = scan_circle(load_config().circle.model_copy(update={"realisations": 4, "turns": 7}))
    np.testing.assert_allclose(found["numerical"], found["analytic"], atol=1e-8)
    assert found["analytic"].max() == pytest.approx((2 * np.pi * 7) ** 2)


@pytest.mark.parametrize(
    ("measured", "limits", "verdict"),
    [((0.99, 0.004), (1, 1), "holds"), ((0.99, 0.003), (1, 1), "fails"), ((2, 0.5), (1, np.inf), "fails"),
     ((2, 0.1), (1, np.inf), "holds"), ((7, 0), (-np.inf, 6), "fails"), ((np.nan, 0), (0, 1), "fails")],
)  # fmt: skip
def test_verdicts_follow_the_criterion(measured, limits, verdict):
    assert Claim("", "", "", "", measured, *limits).row()["verdict"] == verdict
