"""How the estimators behave as the bands narrow, and as the hits a pixel fall."""

import numpy as np

from .._estimation.loop import ESTIMATORS, Estimator, iterate
from .._estimation.posterior import Posterior
from .._model.bands import paper_edges
from .._simulation.noise import knee_spectrum, random_flags, stationary_noise
from .._simulation.scans import fence_scan
from .._simulation.sky import pixelised_sky
from .mock import Mock, Results, generator, stack
from .settings import Bands, Estimation, Experiment, Hits, Sweep
from .simulation import observe, simulate


def _run_to_the_end(mock: Mock, simulated: Results, realisation: int, estimation: Estimation, sweep: Sweep) -> Results:
    sky, signal = observe(simulated, realisation, estimation.fiducial_signal_to_noise)
    solver, estimator = mock.solver(signal), Estimator("joint", estimation.prior_nu)
    first = mock.steps(solver, estimator, "zero", 0)[0]
    for count, step in enumerate(iterate(solver, first.noise, estimator), start=1):
        if np.min(step.noise.level / mock.true_level) < sweep.collapse_ratio and count > 1 and step.change_sigma > 0.1:
            return {"iterations": np.nan, "collapsed": True, "chi2": np.nan, "trace": np.nan}
        if max(step.eta_map, step.eta_noise) < sweep.tolerance_eta or count == sweep.max_iterations:
            break
    _, correction = Posterior(solver, mock.bands, estimation.prior_nu).weight_and_correction(solver.solution, "joint")
    return {
        "iterations": count,
        "collapsed": False,
        "chi2": mock.chi2_per_dof(solver, step.noise, sky),
        "trace": np.sum(solver.covariance(step.noise) * correction),
    }


def sweep_bands(
    simulated: Results, experiment: Experiment, bands: Bands, estimation: Estimation, sweep: Sweep
) -> Results:
    """Arrays are indexed by floor (none, as in the paper; then ours), n_alpha and realisation."""
    scan, count = str(simulated["scan"]), min(sweep.realisations, experiment.realisations)

    def ensemble(mock: Mock, data: Results) -> Results:
        return stack([_run_to_the_end(mock, data, r, estimation, sweep) for r in range(count)])

    def with_bands(floor_dof: int, linear_dof: int) -> Results:
        chosen = Bands(linear_dof=linear_dof, floor_dof=floor_dof, logarithmic=bands.logarithmic)
        return ensemble(Mock.of_paper(scan, experiment, chosen), simulated)

    traces, n_pixels = [], []
    for side in sweep.sides:
        resized = experiment.model_copy(update={"side": side, "realisations": count})
        mock = Mock.of_paper(scan, resized, bands)
        traces.append(ensemble(mock, simulate(scan, resized))["trace"])
        n_pixels.append(mock.matrices.design.n_pixels)
    floors = [0, bands.floor_dof]
    found = stack([stack([with_bands(floor, n) for n in sweep.linear_dof]) for floor in floors])
    return {
        **found,
        "scan": scan,
        "linear_dof": sweep.linear_dof,
        "floor_dof": floors,
        "n_pixels": n_pixels,
        "trace_by_pixels": traces,
    }


def few_hits_mock(hits: Hits, per_pixel: int, flagged_fraction: float = 0.0) -> Mock:
    n = per_pixel * hits.side**2
    pixels, flags = fence_scan(n, hits.side), None
    if flagged_fraction:
        flags = random_flags(n, flagged_fraction, 1, generator(hits.seed, "flags"))
    edges = paper_edges(n, hits.knee, hits.linear_dof, hits.floor_dof)
    # Short runs have few, wide bands. If those were flat, their misfit would hide the hits' effect.
    return Mock(pixels, edges, knee_spectrum(hits.knee), flags, shaped=True)


def sweep_hits(hits: Hits) -> Results:
    """Arrays are indexed by case (the last is flagged), realisation and estimator."""

    def ensemble(per_pixel: int, flagged_fraction: float) -> Results:
        mock = few_hits_mock(hits, per_pixel, flagged_fraction)
        # The band that holds the knee counts as below it.
        above = mock.edges[:-1] > hits.knee - 1 / len(mock.pixels)
        weights, design = mock.matrices.modes * above, mock.matrices.design

        def run(realisation: int, name: str) -> Results:
            rng = generator(hits.seed, per_pixel, realisation)
            sky = pixelised_sky(mock.pixels, 1.0, rng)
            solver = mock.solver(sky[mock.pixels] + stationary_noise(len(mock.pixels), mock.spectrum, rng, True))
            noise = mock.converge(solver, Estimator(name), tolerance_sigma=0.02)
            covariance = solver.covariance(noise)
            covariance = design.centre_covariance(covariance) if flagged_fraction else covariance
            pulls = (solver.amplitudes - sky + sky.mean()) / np.sqrt(np.diag(covariance))
            return {
                "ratio": np.average(noise.level / mock.true_level, weights=weights),
                "coverage": np.mean(np.abs(pulls) < 1),
            }

        return stack([stack([run(r, name) for name in ESTIMATORS]) for r in range(hits.realisations)])

    cases = [*((count, 0.0) for count in hits.hits), (hits.flagged_hits, hits.flagged_fraction)]
    return {**stack([ensemble(*case) for case in cases]), "cases": cases, "estimators": ESTIMATORS}
