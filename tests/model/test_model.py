from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import all_sky, build, red_noise

from jointmap import Timestream
from jointmap._estimation.chance import sigmas
from jointmap._model.bands import paper_edges, smooth_bounds, split_bounds
from jointmap._model.basis import mode_frequencies, to_modes, to_samples
from jointmap._model.blocks import Block
from jointmap._model.noise import GroupNoise
from jointmap._model.panel import Panel
from jointmap._model.runs import find_runs
from jointmap._model.weights import Weights
from jointmap._sky.healpix import Healpix

seeds = st.integers(0, 2**32 - 1)


@given(st.integers(4, 70), st.booleans())
def test_the_basis_is_orthonormal_and_has_the_stated_frequencies(n, periodic):
    basis = to_modes(np.eye(n), periodic)
    np.testing.assert_allclose(basis @ basis.T, np.eye(n), atol=1e-12)
    np.testing.assert_allclose(to_samples(basis.copy(), periodic), np.eye(n), atol=1e-12)
    # A sinusoid of frequency f has x[t - 1] + x[t + 1] = 2 cos(2 pi f) x[t].
    factor = 2 * np.cos(2 * np.pi * mode_frequencies(n, periodic))
    np.testing.assert_allclose(basis[:-2] + basis[2:], factor * basis[1:-1], atol=1e-12)


@given(seeds, st.integers(1, 9), st.floats(0, 1))
def test_runs_of_gaps_end_with_their_row(seed, length, share):
    flagged = np.random.default_rng(seed).random((5, length)) < share
    expected = []
    for row, flags in enumerate(flagged):
        spans = [list(span) for is_gap, span in groupby(range(length), flags.__getitem__) if is_gap]
        expected += [(len(span), row, (0 in span) - (length - 1 in span)) for span in spans]
    bounds, rows, sides = find_runs(np.flatnonzero(flagged).astype(np.int32), length)
    assert bounds[0] == 0
    assert list(zip(np.diff(bounds), rows, sides, strict=True)) == expected


@given(seeds, st.sampled_from([1, 3]), st.booleans())
def test_adjoint_residual_and_sparse_matrix_match_apply(seed, n_stokes, bilinear):
    rng, n = np.random.default_rng(seed), 701
    lon, lat, _ = all_sky(n)
    stream = Timestream(
        rng.normal(size=n), lon_deg=lon, lat_deg=lat, psi_rad=rng.uniform(0, 7, n),
        flag=rng.random(n) < 0.2, templates={"t": rng.normal(size=n)},
    )  # fmt: skip
    design = build([stream], Healpix(2), n_stokes=n_stokes, bilinear=bilinear, templates=("t",)).design
    (panel,), k = design.panels, design.n_shared
    x, y, back = (rng.normal(size=design.size), rng.normal(size=panel.signal.shape), np.zeros(design.size))
    forward = panel.apply(x[:k], x[k:])
    panel.adjoint(y.copy(), back[:k], back[k:])
    assert np.sum(forward * y) == pytest.approx(x @ back, abs=1e-9)
    np.testing.assert_allclose(panel.matrix(k) @ x, forward.ravel(), atol=1e-12)
    # A bright sky must not cost the single-precision residual its digits.
    data = 1e6 * (panel.matrix(k) @ x).reshape(y.shape) + y
    residual = panel.residual(data, 1e6 * x[:k], 1e6 * x[k:], np.float32)
    assert residual.dtype == np.float32
    np.testing.assert_allclose(residual, y, atol=1e-6)


@given(seeds, st.sampled_from([np.float32, np.float64]), st.sampled_from([1, 2]), st.integers(0, 5))
def test_four_corners_of_iqu_match_dense_algebra_whether_or_not_they_are_consecutive(seed, dtype, stride, start):
    rng, n, size = np.random.default_rng(seed), 200, start + 3 * 5
    index = rng.integers(0, 4, (n, 2)).repeat(2, axis=1) + np.array([0, 1, 0, 1])  # the pairs may overlap
    index = np.where(rng.random((n, 4)) < 0.2, rng.integers(0, 5, (n, 4)), index).astype(np.int32)
    block = Block(index, rng.normal(size=(n, 4, 3)).astype(np.float32), start)
    dense, tolerance = block.matrix(size).toarray(), 1000 * np.finfo(dtype).eps
    x, back = (rng.normal(size=stride * size).astype(dtype)[::stride] for _ in range(2))
    y, out = rng.normal(size=n).astype(dtype), np.empty(n, dtype)
    block.apply(x, out, y, -1)
    np.testing.assert_allclose(out, y - dense @ x, atol=tolerance, rtol=0)
    expected = back + dense.T @ y
    block.adjoint(y, back)
    np.testing.assert_allclose(back, expected, atol=tolerance, rtol=0)


def test_a_residual_with_no_sky_or_template_leaves_the_data_alone():
    data, panel = np.arange(4.0).reshape(1, 1, 4), Panel(0, np.arange(1), np.zeros((1, 1, 4)), np.int32([2]))
    assert panel.residual(data, np.zeros(0), np.array([5.0])).ravel().tolist() == [0, 1, -3, 3]
    assert data.ravel().tolist() == [0, 1, 2, 3]


def test_the_response_to_polarisation_keeps_its_precision_after_many_turns():
    n = 5000
    psi = np.linspace(-3e6, 3e6, n)  # a wave plate's angle, never wrapped
    stream = Timestream(np.sin(psi), pixel=np.zeros(n), psi_rad=psi, pol_efficiency=0.9)
    (panel,) = build([stream], Healpix(1), n_stokes=3).design.panels
    expected = np.stack([np.ones(n), 0.9 * np.cos(2 * psi), 0.9 * np.sin(2 * psi)], axis=1)
    np.testing.assert_allclose(panel.blocks[0].weight[panel.good().ravel(), 0], expected, atol=3e-7, rtol=0)


def test_weights_invert_the_covariance_of_shared_modes_and_draws_have_it():
    rng, edges = np.random.default_rng(1), np.array([0, 0.2, 0.5])
    blank = GroupNoise.stationary(edges, 1, 6, shape=lambda f: 1 + 0.1 / f)
    level, loadings = rng.uniform(1, 3, (1, 6, 2)), rng.normal(size=(2, 4, 2))
    noise = GroupNoise(edges, level, blank.band, blank.stretch, blank.zone, loadings, blank.shape)
    panel = Panel(0, np.zeros(1, int), np.zeros((1, 4, 20000)), np.zeros(0, np.int32))
    weights, modes = Weights.of(noise, panel, False), rng.normal(size=(1, 4, 20000))
    weighed, drawn = weights.weigh(modes.copy())[0], weights.draw(np.array([5], np.uint64))[0]
    for cell, span in enumerate([slice(1, 8000), slice(8000, None)]):
        own, shared = np.split(level[0, :, cell], [4])
        covariance = np.diag(own) + loadings[cell] * shared @ loadings[cell].T
        shape = 1 + 0.1 / mode_frequencies(20000, False)[span]
        np.testing.assert_allclose(covariance @ weighed[:, span] * shape, modes[0, :, span], atol=1e-10)
        np.testing.assert_allclose(np.cov(drawn[:, span] / shape**0.5), covariance, atol=0.05 * covariance.max())


def test_the_papers_bands():
    edges = paper_edges(56000, 0.5 / (2 * np.pi * 10), 300, 40)
    counts = np.diff(GroupNoise.stationary(edges).bounds(56000, True))
    first_linear = np.searchsorted(edges, 445 / 56000)
    assert edges[first_linear] * 56000 == pytest.approx(445.5)
    assert set(counts[first_linear:-1]) == {300}
    assert counts.min() >= 40
    assert counts.sum() == 55999


def test_white_noise_is_rarely_split_and_a_line_always():
    rng, dof = np.random.default_rng(2), np.ones(8192)
    smooth, threshold = smooth_bounds(dof), sigmas(len(dof)) ** 2
    splits = [len(split_bounds(smooth, rng.chisquare(1, 8192), dof, threshold)) > len(smooth) for _ in range(100)]
    assert sum(splits) <= 3
    power = rng.chisquare(1, 8192)
    power[3000:3004] += 100
    bounds = split_bounds(smooth, power, dof, threshold)
    assert np.diff(bounds)[bounds.searchsorted(3001) - 1] < 12


@pytest.mark.parametrize("slope", [1, 2])
def test_simulated_noise_has_its_spectrum_by_welch(slope):
    from scipy.signal import welch

    frequency, psd = welch(red_noise(2**18, np.random.default_rng(3), 0.05, slope), nperseg=1024)
    ratio = psd[8:-1] / (2 * (1 + (0.05 / frequency[8:-1]) ** slope))
    assert ratio[:40].mean() == pytest.approx(1, abs=0.04)
    assert ratio.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("shared_variance", [1.0, 1e4, 1e9])
def test_single_precision_keeps_the_weight_of_a_mode_that_many_detectors_share(shared_variance):
    n, length = 500, 64
    blank = GroupNoise.stationary(np.array([0, 0.1, 0.5]), 1, n + 1)
    level = np.ones_like(blank.level)
    level[0, n, 0] = shared_variance
    noise = replace(blank, level=level, loadings=np.full((2, n, 1), n**-0.5))
    weights = Weights.of(noise, Panel(0, np.zeros(1, int), np.zeros((1, n, length)), np.zeros(0, np.int32)), False)
    weighed = weights.weigh(np.ones((1, n, length), np.float32))
    np.testing.assert_allclose(weighed[0, :, 1], 1 / (1 + shared_variance), rtol=1e-3)
    np.testing.assert_allclose(weighed[0, :, -1], 1 / 2, rtol=1e-3)
