import os
from pathlib import Path

import pytest
from hypothesis import settings

# The tests run in several processes, whose BLAS threads would only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")
OUTSIDE_DATA = (given := os.environ.get("JOINTMAP_TEST_DATA")) and Path(given).resolve()


@pytest.fixture(scope="session")
def outside_data():
    if not OUTSIDE_DATA:
        pytest.skip("needs JOINTMAP_TEST_DATA: see docs/architecture.md")
    assert OUTSIDE_DATA.is_dir(), f"JOINTMAP_TEST_DATA names {OUTSIDE_DATA}, which is no folder"
    return OUTSIDE_DATA


@pytest.fixture
def run(capsys):
    """The command line, in this process. Returns the exit status and all that was printed."""
    from jointmap._cli.main import main

    def call(*words):
        status = main([str(word) for word in words])
        return status, "".join(capsys.readouterr())

    return call


@pytest.fixture
def no_cures(monkeypatch):
    """The fit without its defences: no screens, loose samples, instrument, binned start, floor or flattening."""
    from jointmap._estimation import floors, search, start

    monkeypatch.setattr(search, "SCREENS", ())
    faults, *later = search.PHASES
    harmless = [finder for finder in faults.finders if finder.name in ("common modes", "spikes")]
    monkeypatch.setattr(search, "PHASES", [faults._replace(finders=harmless), *later])
    monkeypatch.setattr(start, "_SKY_DOMINATES", 0.0)
    monkeypatch.setattr(floors, "MEASURED_SHARE", -1.0)
    monkeypatch.setattr(floors, "_FLATTENINGS", ((4.0, float("inf")), *floors._FLATTENINGS[1:]))
