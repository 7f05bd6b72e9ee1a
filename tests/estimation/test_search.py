"""The search: what a finder may do, what is recorded, and that a fit resumes exactly."""

import json
from dataclasses import asdict, replace

import numpy as np
import pytest
from support import QUICK, fence, rms, warned

from jointmap import make_map, simulate
from jointmap._estimation import search as searching
from jointmap._estimation.agenda import Agenda, Finder, Phase
from jointmap._estimation.finders import PHASES, SCREENS
from jointmap._estimation.finders.ground import find_ground
from jointmap._estimation.finders.jumps import find_jumps
from jointmap._estimation.finders.spikes import find_spikes
from jointmap._estimation.fit import Fit, Options, Snapshot
from jointmap._estimation.model import Model
from jointmap._estimation.search import Watcher, refit, search
from jointmap._mapping import remarks
from jointmap._mapping.assembly import Assembler
from jointmap._mapping.prepare import prepare
from jointmap._model.findings import Findings
from jointmap._model.instrument import Response
from jointmap._results import checkpoint
from jointmap._settings import TERMS, MapSettings
from jointmap._solvers import system

PIXELS = {"pixel_size_arcmin": 1.5}


def camera(faults, peak=100, n=5000, side=2):
    return simulate("camera", n_samples=n, camera_side=side, source_peak=peak, signal_to_noise=0, faults=faults)[0]


def fitted(streams, findings=None, terms=TERMS):
    """With shared noise found, and nothing else."""
    build = Assembler(prepare(streams, MapSettings(**PIXELS, threads=1), None))
    fit = Fit(build, Options(terms=frozenset(terms)), Snapshot(Model(findings or Findings())))
    refit(fit, Watcher())
    for finder in PHASES[0].finders:
        if finder.name in ("common modes", "bright places") and (proposal := finder.find(fit)):
            fit.adopt(proposal.model)
            refit(fit, Watcher())
    return fit


def test_no_finder_changes_the_fit_that_it_reads():
    fit = fitted(camera("all"))
    model, design, solution = fit.model, fit.design, fit.solver.solution.copy()
    signals = [panel.signal.copy() for panel in design.panels]
    proposals = [find(fit) for find in (*SCREENS, *(finder.find for phase in PHASES for finder in phase.finders))]
    assert sum(proposal is not None and fit.would_change(proposal.model) for proposal in proposals) >= 2
    assert fit.model is model and fit.design is design
    np.testing.assert_array_equal(fit.solver.solution, solution)
    np.testing.assert_array_equal([panel.signal for panel in design.panels], signals)


def test_finders_alone_propose_what_was_planted_and_nothing_else():
    clean = camera("none", 0)
    assert [find(fitted(clean)) for find in (find_jumps, find_spikes, find_ground)] == [None] * 3
    at = np.arange(5000)
    planted = [replace(clean[1], signal=clean[1].signal + 30 * (at >= 3000) + 20 * (at == 1234)), clean[0], *clean[2:]]
    fit = fitted(planted)
    assert find_jumps(fit).model.findings.places("jumps") == [("1", "d1", 3000)]
    assert ("1", "d1", 1234) in find_spikes(fit).model.findings.places("spikes")
    az = 120 + np.sin(at / 9.7)
    grounded = [replace(s, signal=s.signal + d * np.sin(4 * az), az_deg=az) for d, s in enumerate(clean)]
    ((low, high),) = find_ground(fitted(grounded)).model.findings.forms["ground"].values()
    assert (low, high) == pytest.approx((119, 121))


def test_a_jump_that_the_fit_gives_no_height_is_withdrawn():
    before, at = ("1", "d1", 2999), ("1", "d1", 3000)
    false = Findings(terms=("jumps",)).with_places(jumps=[at], near_jumps=[before, at])
    findings = find_jumps(fitted(camera("none", 0), false)).model.findings
    assert (findings.terms, findings.places("jumps"), findings.places("near_jumps")) == ((), [], [at])


def test_a_lag_and_gains_that_are_not_there_go_back():
    gains = [0.9, 1.1, 1.05, 0.95]
    tried = Findings(terms=("lag", "gains"), responses={f"d{d}": Response(gains[d], 0.01) for d in range(4)})
    fit = search(fitted(camera("none"), tried, ["lag", "gains"]), Watcher())
    assert fit.findings.terms == ()
    for response in fit.findings.responses.values():
        assert (response.gain, response.lag_s) == (pytest.approx(1, abs=0.003), pytest.approx(0, abs=0.001))


def asked(phases, answers):
    """The finders that are asked, in order. `answers` lists, for each, whether it has a change each time."""
    agenda, order = Agenda(), []
    while True:
        agenda, finder = agenda.due(phases)
        if finder is None:
            return "".join(order), agenda.unfinished(phases)
        order.append(finder.name)
        changes = next(answers[finder.name], False)
        agenda = agenda.after_change(finder, finder.name == "c", False) if changes else agenda.after_nothing(finder)


@pytest.mark.parametrize(
    ("answers", "order", "unfinished"),
    [
        ({}, "abc", []),
        ({"b": [1]}, "abbca", []),  # each looks at the fit as it ends up, and none twice at the same
        ({"c": [1]}, "abcabc", []),  # it ends its turn with each change
        ({"a": [1] * 9}, "aaabc", ["a"]),
        ({"c": [1] * 9}, "abc" * 9 + "ab", ["c"]),
    ],
)
def test_the_agenda_goes_round_until_all_are_content_and_records_who_was_cut_short(answers, order, unfinished):
    finders = [Finder("a", min, 3, True), Finder("b", max, 3, True), Finder("c", sum, 9, True)]
    answers = {name: iter(answers.get(name, [])) for name in "abc"}
    assert asked([Phase(finders, True, 1, 150)], answers) == (order, unfinished)


@pytest.mark.parametrize(("changes", "order"), [(0, "abc"), (2, "abbbabc"), (3, "abbbac")])
def test_a_finder_may_restart_the_round_when_it_has_done(changes, order):
    finders = [Finder("a", min, 3), Finder("b", max, 3, restarts_round=True), Finder("c", sum, 3)]
    assert asked([Phase(finders, True, 1, 150)], {"a": iter([]), "b": iter([1] * changes), "c": iter([])})[0] == order


def test_a_finder_that_is_cut_short_is_named(monkeypatch):
    restless = Finder("restless noise", lambda fit: fit.propose(noise=fit.noise.with_level(fit.noise.level)), 2, True)
    assert not any("limit" in note for note in make_map(fence()[0], **QUICK).notes)
    for module in (searching, remarks):
        monkeypatch.setattr(module, "PHASES", [Phase([restless], True, 1, 150)])
    assert any("restless noise was stopped at its limit" in note for note in make_map(fence()[0], **QUICK).notes)


def test_solves_after_the_fit_say_when_they_do_not_converge(monkeypatch):
    stream, _ = simulate(n_samples=30000, knee_hz=1, slope=2)
    settings = {"pixel_size_arcmin": 2.5, "noise_maps": 1}
    sound = make_map(stream, **settings)
    assert not any("converge" in text for text in sound.warnings + sound.notes)

    def starve(what, _):
        if what == "checks":
            monkeypatch.setattr(system, "descend", lambda *a, **k: descend(*a, **k | {"max_iterations": 1}))

    descend = system.descend
    starved = make_map(stream, **settings, progress=starve)
    assert warned(starved, "The solves for sigma did not converge")
    assert [note.split(" did not converge")[0] for note in starved.notes[-2:]] == ["The null map", "The noise maps"]
    assert rms(starved.sigma) != pytest.approx(rms(sound.sigma), rel=0.1)


@pytest.mark.parametrize("pauses", [False, True], ids=["where the solver starts afresh", "at every change"])
def test_a_camera_resumes_from_its_checkpoints_to_the_same_bits(pauses, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORTH_SAVING_S", 0)
    monkeypatch.setattr(searching, "_is_worth_keeping", lambda fit: pauses)
    streams = camera("lag,offsets,jumps", 300, 8000, 3)
    streams[0] = replace(streams[0], signal=streams[0].signal + 12 * (np.arange(8000) == 777))
    build = Assembler(prepare(streams, MapSettings(pixel_size_arcmin=1, threads=1), None))
    options, files = Options(terms=frozenset(TERMS), insisted=frozenset({"ground"})), []

    def save(snapshot):
        files.append(checkpoint.Checkpoint(tmp_path / f"{len(files)}.npz", lambda: "job"))
        files[-1].save(snapshot)

    whole = search(Fit(build, options, Snapshot(Model())), Watcher(save=save))
    assert {"lag", "jumps", "ground"} <= set(whole.findings.terms)
    assert len(files) >= 4
    for file in (files[len(files) // 3], files[-2]):
        resumed = search(Fit(build, options, file.load(None)), Watcher())
        np.testing.assert_array_equal(resumed.solver.solution, whole.solver.solution)
        np.testing.assert_array_equal(resumed.noise.level, whole.noise.level)
        assert json.dumps(asdict(resumed.findings)) == json.dumps(asdict(whole.findings))
        assert resumed.model.history == whole.model.history
