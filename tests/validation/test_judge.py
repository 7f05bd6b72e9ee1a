"""The judge passes what is exact, and catches what is planted."""

from dataclasses import replace

import numpy as np
import pytest
from exact_maps import NEVER, always, exact_cases, fainter, only, ranges, with_errors_times
from scipy import stats

from jointmap._simulation.draws.observe import observe
from jointmap._simulation.draws.plan import draw_plan
from jointmap._simulation.draws.skies import TrueSky
from jointmap._sky.healpix import Healpix
from jointmap._sky.patch import Patch
from jointmap._sky.sphere import unit_vectors
from jointmap._timestream import Timestream
from jointmap._validation.judge import Symptom, judge, noise_against
from jointmap._validation.rows import claiming_run
from jointmap._validation.scatter import linear_limit, mean_square_range
from jointmap._validation.truth import truth_on
from jointmap._validation.verdicts import leading_symptom

PLAIN = {"noise": only("knee_hz", 0.1), "polarised_share": NEVER, "pixel_beams": always(0.35)}


def failures(claim, truth):
    return {measure.name for measure in judge(claim, truth) if measure.fails}


def test_exact_solutions_pass_99_times_in_100():
    rng, cases = (
        np.random.default_rng(0),
        [*exact_cases(range(11)), *exact_cases(range(11, 14), polarised_share=always(0.2))],
    )
    assert len({case.plan.scan for case in cases}) >= 4
    assert any(case.plan.polarised_share for case in cases)
    assert any("atmosphere" in case.plan.noise for case in cases)
    failed = [bool(failures(case.claim(rng), case.truth)) for case in cases for _ in range(40)]
    assert len(failed) >= 400
    assert np.mean(failed) <= 0.01


@pytest.mark.parametrize(("sky", "size"), [("planet", 300), ("crowded", 100), ("gaussian", 20), ("gradient", 100)])
def test_a_loss_of_5_percent_is_caught(sky, size):
    for case in exact_cases(range(3), **PLAIN, skies=only(sky, size), scans={"lissajous": 1, "crossed_rasters": 1}):
        claim = case.claim(np.random.default_rng(0))
        assert not failures(claim, case.truth)
        assert failures(fainter(claim), case.truth) & {"kept_small", "kept_large", "kept_gradient"}


@pytest.mark.parametrize("noise", [only("knee_hz", 0.1), only("atmosphere", 5)], ids=["1/f", "atmosphere"])
def test_a_halved_sigma_and_a_tripled_one_are_caught(noise):
    cases = list(exact_cases(range(4), **PLAIN | {"noise": noise}, skies=only("gaussian", 1)))
    assert len(cases) >= 3
    for case in cases:
        claim = case.claim(np.random.default_rng(0))
        for factor in (0.5, 3):
            assert failures(with_errors_times(claim, factor), case.truth) & {"local_pulls", "fine_pulls"}
            assert "noise_map_pulls" in failures(replace(claim, sigma=factor * claim.sigma), case.truth)


@pytest.fixture(scope="module")
def planet():
    """A real run, on a continuous sky."""
    camera = {"samples": [40000] * 2, "detectors": [7, 7], "observations": NEVER, "scans": {"lissajous": 1}}
    plan = draw_plan(ranges(**PLAIN, **camera, faults={}, skies=only("planet", 100)), 0)
    observed = observe(plan)
    run, claim = claiming_run(observed.streams, plan.settings, np.inf)
    return claim, truth_on(run.result._pixelization, observed.sky, observed.streams)


def near_the_source(claim, truth, beams):
    near = np.zeros(claim.map.shape, bool)
    near.flat[truth.pixels] = np.linalg.norm(truth.directions - truth.source, axis=1) < beams * truth.beam_rad
    return near


@pytest.mark.xdist_group("planet")
def test_what_is_planted_in_a_real_run_is_caught(planet):
    claim, truth = planet
    assert failures(claim, truth) == set()
    assert failures(fainter(claim), truth) >= {"kept_small", "flux"}
    assert "local_pulls" in failures(with_errors_times(claim, 0.5), truth)
    assert "local_pulls" in failures(with_errors_times(claim, 3), truth)

    symptoms = [
        leading_symptom(judge(c, truth)) for c in (fainter(claim), *(with_errors_times(claim, f) for f in (0.5, 3)))
    ]
    assert symptoms == [Symptom.SIGNAL, Symptom.ERRORS, Symptom.NOISE]

    blank = truth.pixels[np.argmax(truth.hits * ~near_the_source(claim, truth, 3).flat[truth.pixels])]
    spiked = claim.map.copy()
    spiked.flat[blank] += 10 * claim.sigma_local.flat[blank]
    assert failures(replace(claim, map=spiked), truth) == {"worst_pull"}

    tilted = claim.map + 0.05 * np.arange(claim.map.shape[1])
    assert "pulls" in failures(replace(claim, map=tilted), truth)


@pytest.mark.xdist_group("planet")
def test_a_map_cannot_pass_by_hiding_its_source(planet):
    claim, truth = planet
    source = near_the_source(claim, truth, 1.2)
    assert "covered" in failures(replace(claim, map=np.where(source, np.nan, claim.map)), truth)
    assert "bright_pulls" in failures(with_errors_times(fainter(claim), np.where(source, 40, 1)), truth)


@pytest.mark.xdist_group("planet")
@pytest.mark.parametrize(("factor", "fails"), [(1.5, False), (5, True)])
def test_a_map_far_noisier_than_its_twin_is_wrong(planet, factor, fails):
    claim, truth = planet
    noisy = claim.map + np.sqrt(factor**2 - 1) * claim.noise_maps[0]
    (measure,) = noise_against(noisy, truth, claim.map, truth)
    assert measure.value == pytest.approx(factor, rel=0.2)
    assert measure.fails == fails


@pytest.mark.parametrize("variances", [[1] * 300, [300] + [1] * 300, [1, 1, 1], 1 / np.arange(1, 200) ** 2])
def test_the_bounds_of_chance_hold_however_few_modes_dominate(variances):
    rng, scale = np.random.default_rng(0), np.sqrt(variances / np.sum(variances))[:, None]
    below = above = 0
    for _ in range(2000):
        draws = scale * rng.standard_normal((len(scale), 21))
        low, high = mean_square_range(draws[:, 1:], 0.02)
        below, above = below + (draws[:, 0] @ draws[:, 0] < low), above + (draws[:, 0] @ draws[:, 0] > high)
    assert below < 60
    assert 20 < above < 65


def test_a_linear_statistic_passes_its_limit_at_the_stated_rate():
    draws = np.random.default_rng(0).normal(0, 3, (4000, 21))
    assert np.mean([abs(row[0]) > linear_limit(row[1:], 0.05) for row in draws]) == pytest.approx(0.05, abs=0.012)


def test_true_pixel_means_are_the_analytic_ones_and_one_line_leaves_them_unsure():
    grid, sigma_deg = Patch(40, 0, 6, 5, 5), 0.1 / 2.3548  # the pixels are a beam wide

    def stokes(at):
        return np.exp(-0.5 * np.sum((at - unit_vectors(40, 0)) ** 2, axis=1) / np.radians(sigma_deg) ** 2) * np.ones(
            (3, 1)
        )

    sky, along = TrueSky(stokes, np.radians(0.1)), np.linspace(-0.249, 0.249, 300)
    rows = [Timestream(0 * along, lon_deg=40 + along, lat_deg=lat + 0 * along) for lat in along]
    one_axis = np.diff(stats.norm.cdf(np.linspace(-0.25, 0.25, 6) / sigma_deg)) * np.sqrt(2 * np.pi) * sigma_deg / 0.1
    filled, line = truth_on(grid, sky, rows), truth_on(grid, sky, rows[150:151])
    np.testing.assert_allclose(filled.means[:, 0], np.outer(one_axis, one_axis).ravel(), atol=0.002)
    assert np.abs(filled.unsampled).max() < 0.002
    assert line.unsampled[2, 0] == pytest.approx(one_axis[2] - one_axis[2] ** 2, abs=0.005)
    assert (filled.n_patches, truth_on(grid, sky, [rows[0], rows[-1]]).n_patches) == (1, 2)


def test_true_pixel_means_on_the_sphere_keep_a_known_integral():
    lon, lat = Healpix(12).centres_deg(np.arange(12**3))
    sky = TrueSky(lambda at: at[:, 2] ** 2 * np.ones((3, 1)), 0.5)
    truth = truth_on(Healpix(3), sky, [Timestream(0 * lon, lon_deg=lon, lat_deg=lat)])
    assert truth.hits.tolist() == [16] * 108
    assert truth.means.mean() == pytest.approx(1 / 3, abs=3e-4)
