"""The jointmap command, which also notes the time in `make_map` and in its linear solves."""

import json
import sys
import time
from pathlib import Path

import jointmap
from jointmap._cli.main import console

seconds = {"call_s": 0.0, "solve_s": 0.0}


def timed(function, key):
    def run(*arguments, **options):
        began = time.perf_counter()
        result = function(*arguments, **options)
        seconds[key] += time.perf_counter() - began
        return result

    return run


def make_map(*arguments, **options):
    from jointmap._mapping.make_map import make_map
    from jointmap._solvers.system import System

    System.solve = timed(System.solve, "solve_s")
    return timed(make_map, "call_s")(*arguments, **options)


jointmap.make_map = make_map
status = console()
out = Path(sys.argv[sys.argv.index("--out") + 1])
iterations = json.loads((out / "summary.json").read_text())["solver_iterations"]
(out / "run.json").write_text(json.dumps({"iterations": iterations, **seconds}))
sys.exit(status)
