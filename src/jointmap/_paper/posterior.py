"""The exact posterior against its Gaussian approximation, and the formalism against numerics."""

from collections.abc import Callable

import numpy as np
from scipy.integrate import quad

from .._base import Array
from .._estimation.gibbs import effective_sample_size, gibbs_chain, split_r_hat
from .._estimation.loop import Estimator
from .._estimation.posterior import Posterior
from .._model.bands import paper_edges
from .._model.basis import mode_frequencies, to_modes
from .._simulation.noise import knee_spectrum, stationary_noise
from .._simulation.scans import fence_scan
from .._simulation.sky import pixelised_sky
from .._spectrum.likelihood import MapLikelihood
from .mock import Mock, Results, generator, stack
from .settings import Bands, Estimation, Experiment, Gibbs, Hits
from .simulation import observe
from .sweeps import few_hits_mock


def _random_signal(mock: Mock, rng: np.random.Generator) -> Array:
    return pixelised_sky(mock.pixels, 1.0, rng)[mock.pixels] + stationary_noise(
        len(mock.pixels), mock.spectrum, rng, True
    )


def sample(
    simulated: Results, experiment: Experiment, bands: Bands, estimation: Estimation, gibbs: Gibbs, hits: Hits
) -> Results:
    """Arrays are indexed by case: the paper's experiment, then one with few hits."""
    bins = np.linspace(-5, 5, 41)

    def run(mock: Mock, signal: Array, case: str) -> Results:
        solver = mock.solver(signal)
        posterior = Posterior(solver, mock.bands, estimation.prior_nu)
        noise = mock.converge(solver, Estimator("marginal", estimation.prior_nu))
        peak, plain = solver.solution, np.diag(solver.covariance(noise))
        effective = np.diag(posterior.effective_covariance(peak, "marginal"))
        chains = []
        for chain in range(gibbs.chains):
            rng = generator(gibbs.seed, case, chain)
            scattered = noise.level * np.exp(rng.standard_normal(len(noise.level)))
            maps, levels = gibbs_chain(posterior, scattered, gibbs.burn_in + gibbs.samples, rng)
            chains.append(np.hstack([maps, np.log(levels)])[gibbs.burn_in :])
        draws = np.array(chains)
        offsets = draws[:, :, : len(peak)] - peak
        batches = np.array([part.mean(axis=0) for chain in offsets**2 for part in np.array_split(chain, 5)])
        return {
            "density": np.histogram(offsets / np.sqrt(effective), bins, density=True)[0],
            "variance_over_c_n": (batches / plain).mean(axis=1),
            "variance_over_c_eff": (batches / effective).mean(axis=1),
            "r_hat": split_r_hat(draws).max(),
            "effective_samples": effective_sample_size(draws).min(),
            "hits": len(mock.pixels) / len(peak),
        }

    paper, sparse = (Mock.of_paper(str(simulated["scan"]), experiment, bands), few_hits_mock(hits, gibbs.few_hits))
    cases = [
        run(paper, observe(simulated, 0, estimation.fiducial_signal_to_noise)[1], "paper"),
        run(sparse, _random_signal(sparse, generator(gibbs.seed, "data")), "few hits"),
    ]
    return {**stack(cases), "bins": bins}


def _differences(function: Callable[[Array], Array | float], at: Array) -> Array:
    steps = 1e-5 * np.maximum(np.abs(at), 0.1) * np.eye(len(at))
    return np.array([(function(at + step) - function(at - step)) / (2 * step.sum()) for step in steps])


def _mismatch(found: Array | float, expected: Array | float) -> float:
    return float(np.max(np.abs(found - expected)) / np.max(np.abs(expected)))


def _derivative_checks(posterior: Posterior, sky: Array, level: Array) -> Results:
    n, both = len(sky), np.append(sky, level)
    weight, correction = posterior.weight_and_correction(sky, "marginal")

    def integral(at: Array) -> float:
        """The posterior factorises, so each band's level is integrated out by itself."""
        total = (1 - len(level)) * posterior.log_joint(at, level)
        for band in np.eye(len(level)):

            def density(x: float, band: Array = band) -> float:
                moved = level * np.exp(x * band)
                return float(np.exp(posterior.log_joint(at, moved) - posterior.log_joint(at, level) + x))

            total += posterior.log_joint(at, level) + np.log(quad(density, -6, 8, points=[0])[0])
        return float(total)

    return {
        "joint gradient": _mismatch(
            posterior.joint_gradient(sky, level), _differences(lambda x: posterior.log_joint(x[:n], x[n:]), both)
        ),
        "joint curvature": _mismatch(
            posterior.joint_curvature(sky, level), _differences(lambda x: posterior.joint_gradient(x[:n], x[n:]), both)
        ),
        "marginal gradient": _mismatch(posterior.marginal_gradient(sky), _differences(posterior.log_marginal, sky)),
        "marginal curvature": _mismatch(correction - weight, _differences(posterior.marginal_gradient, sky)),
        "marginal by direct integration": _mismatch(
            posterior.log_marginal(sky) - posterior.log_marginal(0 * sky), integral(sky) - integral(0 * sky)
        ),
    }


def _wiener_checks(covariance: Array, rng: np.random.Generator) -> Results:
    n = len(covariance)
    noise, root = covariance + np.mean(np.diag(covariance)) / n, rng.standard_normal((n, 2 * n))
    signal = root @ root.T * np.mean(np.diag(noise)) / n
    likelihood = MapLikelihood(np.zeros(n), noise, np.zeros((n, 0)), signal[None])
    point = likelihood.at(np.ones(1))
    assert point is not None
    exact = np.linalg.inv(np.linalg.inv(signal) + np.linalg.inv(noise))
    return {
        "Wiener covariance": _mismatch(likelihood.wiener(point)[1], exact),
        "Wiener covariance, as printed": _mismatch(signal @ point.inverse @ signal, exact),
    }


def _mask_checks(mock: Mock, signal: Array) -> Results:
    """Masked samples as free parameters, against striking rows and columns from N or its inverse."""
    n = len(signal)
    flags = np.arange(n) % 17 < 2
    masked = Mock(mock.pixels, mock.edges, mock.spectrum, flags)
    solver = masked.solver(signal)
    solver.solve(mock.bands.with_level(mock.true_level))
    basis = to_modes(np.eye(n), True)
    variance = mock.true_level[mock.edges[1:-1].searchsorted(mode_frequencies(n, True))]
    pointing, kept = np.eye(len(solver.amplitudes))[mock.pixels[~flags]], np.ix_(~flags, ~flags)

    def estimate(weight: Array) -> Array:
        sky = np.linalg.solve(pointing.T @ weight @ pointing, pointing.T @ weight @ signal[~flags])
        return sky - sky.mean()

    exact = estimate(np.linalg.inv(((basis * variance) @ basis.T)[kept]))
    return {
        "mask as free parameters": _mismatch(solver.amplitudes, exact),
        "mask struck from the inverse of N": _mismatch(estimate(((basis / variance) @ basis.T)[kept]), exact),
    }


def check_formalism(gibbs: Gibbs) -> Results:
    """Largest relative differences from independent numerics, on a case small enough for them."""
    rng, n = generator(gibbs.seed, "formalism"), 320
    mock = Mock(fence_scan(n, 4), paper_edges(n, 0.08, 80, 24), knee_spectrum(0.08))
    signal = _random_signal(mock, rng)
    solver = mock.solver(signal)
    posterior = Posterior(solver, mock.bands)
    mock.converge(solver, Estimator("joint", 0.0), tolerance_sigma=1e-11)
    flat_prior = solver.solution
    noise = mock.converge(solver, Estimator("joint"), tolerance_sigma=1e-11)
    peak, size = solver.solution, len(solver.solution)
    # The mean is unmeasured, so it is pinned before the full curvature is inverted.
    curvature = -posterior.joint_curvature(peak, noise.level)
    curvature[:size, :size] += 1 / size
    checks = {
        **_derivative_checks(posterior, peak + 0.1 * rng.standard_normal(size), 1.2 * noise.level),
        "C_eff from the inverse curvature": _mismatch(
            posterior.effective_covariance(peak, "joint"), np.linalg.inv(curvature)[:size, :size] - 1 / size
        ),
        "marginal maximum is the joint one at nu - 1": float(
            np.abs(posterior.marginal_gradient(flat_prior)).max() / np.abs(posterior.marginal_gradient(0 * peak)).max()
        ),
        **_wiener_checks(solver.covariance(noise), rng),
        **_mask_checks(mock, signal),
    }
    return {"check": list(checks), "difference": list(checks.values())}
