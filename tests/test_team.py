import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK, all_sky, red_noise, rms

import jointmap
from jointmap import _team
from jointmap._model.blocks import Block
from jointmap._model.design import Design
from jointmap._model.panel import Panel
from jointmap._team import Team


@given(st.integers(0, 300), st.integers(1, 9), st.sampled_from([3, 2 * 10**5]))
def test_a_sum_counts_each_item_once(n_items, threads, size):
    def add(item, total):
        total[item % 3] += item

    total = Team(threads).accumulate(add, range(n_items), size)
    assert total[:3].tolist() == [sum(range(j, n_items, 3)) for j in range(3)]


@given(st.integers(0, 300), st.integers(1, 9))
def test_shares_cover_the_items_once_in_order_and_evenly(n_items, threads):
    shares = Team(threads).divide(lambda share: range(n_items)[share], n_items)
    assert [item for share in shares for item in share] == list(range(n_items))
    assert all(0 < len(share) <= -(-n_items // threads) for share in shares)


def test_a_sum_repeats_bit_for_bit_whichever_thread_is_slow():
    values = np.random.default_rng(0).normal(size=(40, 100)) * np.geomspace(1, 1e9, 40)[:, None]

    def total(main_is_slow):
        def add(row, total):
            time.sleep(0.002 * ((threading.current_thread() is threading.main_thread()) == main_is_slow))
            total += row

        return Team(3).accumulate(add, values, 100)

    np.testing.assert_array_equal(total(True), total(False))


def test_a_stuck_thread_does_not_hold_up_the_other_items():
    last_is_done = threading.Event()

    def work(item):
        if item == 9:
            last_is_done.set()
        return item if item else last_is_done.wait(30)

    assert Team(2).map(work, range(10)) == [True, *range(1, 10)]


def test_the_caller_does_its_own_task_while_the_others_work():
    item_is_done, seen = threading.Event(), []

    def first():
        seen.append((threading.current_thread(), item_is_done.wait(30)))

    assert Team(2).map(lambda item: item_is_done.set() or item, [7], first) == [7]
    assert seen == [(threading.current_thread(), True)]


@pytest.mark.parametrize(("threads", "n_items"), [(1, 0), (1, 3), (4, 0), (4, 3)])
def test_the_callers_own_task_runs_once_and_its_error_is_raised(threads, n_items):
    calls = []

    def first():
        calls.append(None)
        raise jointmap.InputError("its own")

    with pytest.raises(jointmap.InputError, match="its own"):
        Team(threads).map(str, range(n_items), first)
    assert len(calls) == 1


@given(st.permutations(range(8)))
def test_partial_sums_are_added_in_order_however_they_end(order):
    values = np.random.default_rng(0).normal(size=(8, 50)) * np.geomspace(1, 1e9, 8)[:, None]
    sums = _team._PartialSums(50)
    for k in order:
        sums.ended[k] = sums.zeros()
        sums.ended[k] += values[k]
    np.testing.assert_array_equal(sum(sums.ended[k] for k in sorted(sums.ended)), sum(values))


def test_partial_sums_that_end_in_order_share_two_arrays():
    sums, used = _team._PartialSums(3), []
    for k in range(20):
        used.append(sums.zeros())
        sums.ended[k] = used[-1]
    assert len({id(array) for array in used}) == 2


def test_light_work_wakes_threads_only_when_it_is_long():
    assert [Team(4).sized_for(n_rows).threads for n_rows in (0, 1000, 10**8)] == [1, 1, 4]


def test_the_first_items_error_is_raised_and_the_work_stops():
    begun, later_has_failed = [], threading.Event()

    def work(item):
        begun.append(item)
        if item == 0:
            later_has_failed.wait(30)
        later_has_failed.set()
        raise jointmap.InputError(f"item {item}")

    with pytest.raises(jointmap.InputError, match="item 0"):
        Team(2).map(work, range(100))
    assert sorted(begun) == [0, 1]


@pytest.mark.parametrize("interpolation", ["nearest", "bilinear"])
def test_vectors_in_many_slices_give_the_same_map(monkeypatch, interpolation):
    rng, n = np.random.default_rng(2), 40000
    lon, lat, _ = all_sky(n)
    stream = jointmap.Timestream(
        red_noise(n, rng), lon_deg=lon, lat_deg=lat, psi_rad=rng.uniform(0, 7, n), flag=rng.random(n) < 0.05,
        segment=np.arange(n) // 9000,
    )  # fmt: skip
    settings = {"nside": 4, "stokes": "IQU", "interpolation": interpolation, **QUICK}
    whole = jointmap.make_map(stream, threads=1, **settings).map
    monkeypatch.setattr(_team, "_SLICE_ROWS", 101)
    assert rms(jointmap.make_map(stream, threads=3, **settings).map - whole) < 1e-7 * rms(whole)


def test_what_work_on_one_panel_asks_of_a_design_needs_no_other_rank():
    """One that has no such panel would never join the sum, and the job would hang or abort."""
    calls = []

    class Pair(Team):
        def sum(self, values):
            calls.append("sum")
            return 2 * values

        def join(self, items):
            calls.append("join")
            return 2 * items

    sky = Block(np.arange(64, dtype=np.int32)[:, None] // 4)
    panel = Panel(0, np.arange(1), np.zeros((1, 1, 64)), np.zeros(0, np.int32), (sky,))
    design = Design([panel], 16, team=Pair(1, SimpleNamespace(rank=0, size=2)))
    calls.clear()
    assert (design.samples_across(2), design.crossings, design.n_loose, design.interpolates) == (8, 2, 0, False)
    assert calls == []
