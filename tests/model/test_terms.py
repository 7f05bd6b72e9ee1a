"""Every kind of term, through the one interface."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.fft import dct
from scipy.interpolate import BSpline
from scipy.special import eval_legendre
from support import all_sky, rms

from jointmap import Timestream
from jointmap._estimation.band_choice import smooth_bands
from jointmap._mapping.assembly import Assembler
from jointmap._mapping.prepare import prepare
from jointmap._model.findings import Findings
from jointmap._model.instrument import Response, pointing_deg
from jointmap._model.layout import split_streams
from jointmap._model.terms import KINDS
from jointmap._model.weights import Weights
from jointmap._settings import MapSettings
from jointmap._solvers.preconditioners import template_weights
from jointmap._solvers.system import System
from jointmap._timestream import Lazy

N = 400
RANGES_DEG = {"east": (95.0, 105.0), "west": (255.0, 265.0)}
FINDINGS = {
    "template": Findings(),
    "airmass": Findings(forms={"airmass": 1}, changing=("airmass",)),
    "ground": Findings(forms={"ground": RANGES_DEG}, changing=("ground",)),
    "sweeps": Findings(forms={"sweeps": RANGES_DEG}, changing=("sweeps",)),
    "plate": Findings(forms={"plate": 2}),
    "plate drift": Findings(forms={"plate drift": (2, 3)}, changing=("plate drift",)),
    "jump": Findings().with_places(jumps=[("east", "a", 100), ("east", "a", 250), ("west", "b", 50)]),
}


def two_nights(kind):
    rng, streams, t = np.random.default_rng(0), [], np.arange(N)
    lon, lat, _ = all_sky(4 * N)
    for k, (night, detector) in enumerate((night, detector) for night in RANGES_DEG for detector in "ab"):
        streams.append(
            Timestream(
                rng.normal(size=N), time_s=1e4 * (k // 2) + t, lon_deg=lon[k::4], lat_deg=lat[k::4], detector=detector,
                az_deg=np.mean(RANGES_DEG[night]) + 5 * np.sin(t / 7.3), el_deg=40 + 3 * np.cos(t / 5.1),
                hwp_rad=0.37 * t, flag=rng.random(N) < 0.1,
                templates={"heat": np.sin(t / 11 + k)} if kind == "template" else {}, observation=night,
            )
        )  # fmt: skip
    return streams


def by_hand(label, stream):
    """One parameter's column on one timestream."""
    kind, name, detector, k = label
    if detector != stream.detector or (kind not in ("plate", "template") and name != stream.observation):
        return np.zeros(N)
    if kind == "airmass":
        return 1 / np.sin(np.radians(stream.el_deg))
    if kind == "sweeps":
        return by_hand(("ground", *label[1:]), stream) * np.gradient(stream.az_deg, stream.time_s)
    if kind == "plate drift":
        return by_hand(("plate", name, detector, k % 4), stream) * eval_legendre(k // 4 + 1, np.linspace(-1, 1, N))
    if kind == "ground":
        knots = np.mean(RANGES_DEG[name]) + 10 / 8 * np.arange(-7, 8)
        return BSpline.design_matrix(stream.az_deg, knots, 3).toarray()[:, k]
    if kind == "plate":
        return (np.sin if k % 2 else np.cos)((k // 2 + 1) * stream.hwp_rad)
    if kind == "jump":
        later = [at for *own, at in FINDINGS[kind].places("jumps") if own == [name, detector] and at > k]
        return 1.0 * (np.arange(N) >= k) * (np.arange(N) < min(later, default=N))
    return stream.templates[name]


@pytest.fixture(params=KINDS, ids=lambda kind: kind.kind)
def problem(request):
    streams = two_nights(kind := request.param.kind)
    found = Assembler(prepare(streams, MapSettings(nside=1, interpolation="nearest"), None))(FINDINGS[kind])
    assert {label[0] for label in found.labels} == {kind}
    return streams, found


def test_each_terms_adjoint_is_its_transpose(problem):
    design, rng = problem[1].design, np.random.default_rng(1)
    for panel, slots in zip(design.panels, design.template_slots, strict=True):
        x, y, back = rng.normal(size=design.n_shared), rng.normal(size=panel.signal.size), np.zeros(design.n_shared)
        for block in panel.blocks[1:]:
            block.apply(x, forward := np.empty(len(y)))
            back[:] = 0
            block.adjoint(y, back)
            assert forward @ y == pytest.approx(x @ back)
            assert set(np.flatnonzero(back) - design.n_sky) == set(slots[slots >= 0])


@pytest.mark.parametrize("kind", ["ground", "plate drift"])
def test_columns_that_all_detectors_have_are_stored_once_and_act_the_same(kind):
    found = Assembler(prepare(two_nights(kind), MapSettings(nside=1), None))(FINDINGS[kind])
    n, rng = found.design.n_shared, np.random.default_rng(0)
    for panel in found.design.panels:
        block, x = panel.blocks[1], rng.normal(size=n)
        full, factor = block.in_full().matrix(n), rng.uniform(1, 2, (panel.signal.size, 1, 1)).astype(np.float32)
        assert block.weight is None
        for own, scale in ((block, 1), (block.times(0 * factor + 2), 2), (block.times(factor), factor.ravel())):
            own.apply(x, out := np.ones(panel.signal.size), out, -1)
            np.testing.assert_allclose(out, 1 - scale * (full @ x), atol=1e-5)
        panel.part(len(panel.epochs) - 1, slice(1, 2)).blocks[1].apply(x, row := np.empty(panel.length))
        np.testing.assert_allclose(row, (full @ x)[-panel.length :], atol=1e-12)


@pytest.mark.parametrize("most_gaps", [0, 1], ids=["row by row", "once for all rows"])
def test_each_terms_weights_in_the_preconditioner_are_those_of_its_filtered_columns(problem, most_gaps, monkeypatch):
    monkeypatch.setattr(template_weights, "_FEW_GAPS", most_gaps)
    design, rng = problem[1].design, np.random.default_rng(2)
    panel, slots = design.panels[0].part(0, slice(0, 2)), design.template_slots[0][:2]
    bounds, level = np.array([1, 9, 60, panel.length]), rng.uniform(1, 9, (1, 3, 3))
    weights = Weights(bounds, level, np.ones((3, 2, 1)), rng.uniform(0, 0.2, (1, 3, 2, 1)), None)
    found, matrix = template_weights.template_weights(design, panel, weights, slots), panel.matrix(design.n_shared)
    columns = np.array([matrix[:, design.n_sky + own[own >= 0]].sum(axis=1) for own in slots.T])
    columns[:, panel.gaps] = found.in_gaps
    columns = dct(columns.reshape(len(columns), 2, -1), norm="ortho")[..., 1:]
    shared = np.repeat(weights.downdate[0, ..., 0], np.diff(bounds), axis=0)
    inverse = np.repeat(1 / level[0, :2].T, np.diff(bounds), axis=0)[..., None] * np.eye(2)
    inverse -= shared[:, :, None] * shared[:, None]
    by_row, k = np.einsum("adk,kdd,bdk->dab", columns, inverse, columns), design.n_kinds
    np.testing.assert_allclose(found.by_row, by_row, atol=1e-5 * by_row.max())
    together = np.einsum("adk,kde,bek->ab", columns[:k], inverse, columns[:k])
    np.testing.assert_allclose(found.together[:k, :k], together, atol=1e-5 * by_row.max())


def test_each_terms_solve_is_dense_least_squares(problem):
    streams, found = problem
    design, sky, good = found.design, found.sky, ~np.concatenate([stream.flag for stream in streams])
    pixels = np.concatenate([sky.pixelization.nearest(stream.lon_deg, stream.lat_deg) for stream in streams])
    terms = [np.concatenate([by_hand(label, stream) for stream in streams]) for label in found.labels]
    dense = np.column_stack([pixels[:, None] == sky.pixels, *terms, np.kron(np.eye(4), np.ones((N, 1)))])[good]
    data = np.concatenate([stream.signal for stream in streams])[good]
    best = np.linalg.lstsq(dense, data, rcond=1e-9)[0]

    system, solution = System(design, smooth_bands(found.layout, design)), np.zeros(design.size)
    assert system.solve(solution, tolerance_sigma=1e-3)
    np.testing.assert_allclose(design.centre(solution)[:12], best[:12] - best[:12].mean(), atol=1e-3)
    assert system.power(solution).sum() == pytest.approx(np.sum((data - dense @ best) ** 2), rel=1e-4)


@pytest.mark.parametrize("shuffled", [False, True])
def test_corrected_pointing_is_read_only_for_the_segments_in_use(shuffled):
    """So that an MPI rank holds no more than its own."""
    read, t = [], np.arange(3000.0)
    rows = (
        np.concatenate([1000 * k + np.random.default_rng(k).permutation(1000) for k in range(3)]) if shuffled else ...
    )
    time_s, lon = (t + 1e5 * (t // 1000))[rows], (t / 1000)[rows]
    stream = Timestream(0 * t, time_s=time_s, lon_deg=lon, lat_deg=0 * t)
    stream = replace(stream, lon_deg=Lazy(3000, lambda part: read.append(part) or lon[part]))
    segments, _ = split_streams([stream])
    moved, _, _ = pointing_deg(stream, segments[1], Response(lag_s=2.5, offset_x_arcmin=6))
    assert rms(moved - (1 + t[:1000] / 1000 - 0.0025 + 0.1)) < 1e-6
    assert read == [slice(1000, 2000)]


def test_the_data_are_read_again_only_where_a_change_needs_them():
    reads = Counter()

    def counted(name, column):
        return Lazy(N, lambda rows: reads.update([name]) or column[rows])

    streams = two_nights("jump")
    streams = [replace(s, signal=counted("signal", s.signal), lon_deg=counted("lon", s.lon_deg)) for s in streams]
    survey = prepare(streams, MapSettings(nside=1), None)
    assemble, findings = Assembler(survey), Findings()
    assemble(findings)
    for change, needs in [
        ({"responses": {"a": Response(gain=1.2)}}, set()),
        ({"forms": {"plate": 2}}, set()),
        ({"observations": FINDINGS["jump"].observations}, set()),
        ({"responses": {"a": Response(gain=0.9, lag_s=0.4, time_constant_s=0.2)}}, {"lon"}),
        ({"responses": {}}, {"lon"}),
        ({"dropped": {"b": "blind"}}, {"signal", "lon"}),
    ]:
        reads.clear()
        followed = assemble(findings := replace(findings, **change))
        assert set(reads) == needs
        for kept, fresh in zip(followed.design.panels, Assembler(survey)(findings).design.panels, strict=True):
            np.testing.assert_array_equal(kept.signal, fresh.signal)
            n = followed.design.n_shared
            assert (kept.matrix(n) != fresh.matrix(n)).nnz == 0
