"""`jointmap simulate --draw`: an observation of the proving ground, and what is in it."""

from pathlib import Path
from typing import Any

from .._base import Array
from .._errors import InputError
from .._simulation.draws.observe import observe
from .._simulation.draws.plan import draw_plan
from .._timestream import Timestream
from .._validation.drawn import describe
from .._validation.rows import map_command
from .._workflow.config import load_config


def simulate_draw(options: dict[str, Any], path: Path) -> tuple[list[Timestream], Array, list[str]]:
    """The timestreams, the sky in them, and lines to print."""
    if "draw" not in options:
        raise InputError("--config holds the ranges of a draw, and needs --draw SEED")
    if set(options) - {"draw", "config"}:
        raise InputError("--draw chooses the whole observation. Besides --out, it takes only --config and --force.")
    if options["draw"] < 0:
        raise InputError(f"a draw's seed cannot be negative, as {options['draw']} is")
    plan = draw_plan(load_config(options.get("config")).validation.ranges, options["draw"])
    observed, contents = observe(plan), describe(plan) | {"beam_arcmin": plan.beam_arcmin, "rate_hz": plan.rate_hz}
    lines = [f"  {name}: {value or 'none'}" for name, value in contents.items()]
    file = f"./{path}" if str(path).startswith("-") else str(path)
    return observed.streams, observed.seen, [*lines, f"Map it with: {map_command([file], plan.settings)}"]
