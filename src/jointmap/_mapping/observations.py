"""The table of observations: from a fit, and back into the next one."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._base import Array, listed
from .._errors import InputError
from .._estimation.fit import Fit
from .._model.findings import CONDITIONS, Findings
from .._model.segments import Segment
from .._timestream import Timestream
from .assembly import Survey

NOT_IN_THE_TABLE = "not used in the table"
NO_SAMPLES = "has no usable samples"


def by_observation(segments: list[Segment]) -> dict[str, list[Segment]]:
    """In order of time. Each one's segments keep their order."""
    found = defaultdict(list)
    for segment in segments:
        found[segment.observation].append(segment)
    return dict(sorted(found.items(), key=lambda item: (min(s.start_s for s in item[1]), item[0])))


def observation_rows(survey: Survey, fit: Fit) -> list[dict[str, Any]]:
    """A value that was not measured has no sigma. `net` is the median detector's white noise, as it meets the sky."""
    layout, rows = fit.layout, []
    weights, nets = _weights(fit)
    has_opacity = any(segment.tau is not None for segment in survey.segments)
    n_detectors = Counter(observation for observation, _ in layout.channels)
    for name, segments in by_observation(survey.segments).items():
        model, used = fit.findings.observation(name), name in weights
        seconds = Counter[str]()
        for segment in segments:
            seconds[survey.streams[segment.stream].detector] += segment.length / segment.rate_hz  # type: ignore[assignment]
        row = {
            "observation": name, "used": used, "reason": "" if used else model.dropped or NO_SAMPLES,
            "start": min(segment.start_s for segment in segments), "seconds": max(seconds.values()),
            "detectors": n_detectors[name], "weight": weights.get(name, 0.0),
        }  # fmt: skip
        for key in CONDITIONS:
            row |= {key: getattr(model, key) if used else np.nan, f"{key}_sigma": model.sigma.get(key, np.nan)}
        if has_opacity:
            row["tau"] = np.nan if segments[0].tau is None else segments[0].tau
        rows.append(row | {"net": nets.get(name, np.nan), "detectors_lost": len(seconds) - n_detectors[name]})
    return rows


def _weights(fit: Fit) -> tuple[dict[str, float], dict[str, float]]:
    """Each observation's share of the weight on small scales, and its noise."""
    layout, system, rows = fit.layout, fit.system, []
    for panel, weights, numbers in zip(fit.design.panels, system.row_weights, layout.row_observations, strict=True):
        good = panel.good().reshape(len(weights), -1).sum(axis=1)
        rows.append(np.array([numbers, good * weights, (weights * layout.groups[panel.group].rate_hz) ** -0.5]))
    numbers, weight, net = np.hstack(layout.team.join(rows))
    shares = np.bincount(numbers.astype(int), weight) / weight.sum()
    nets = {name: float(np.median(net[numbers == k])) for k, name in enumerate(layout.observations)}
    return dict(zip(layout.observations, shares.tolist(), strict=True)), nets


def with_observations(
    given: Findings, table: Mapping[str, Array], streams: list[Timestream], segments: list[Segment]
) -> Findings:
    """An empty cell, a missing column or a missing row leaves that value to the fit."""
    if "observation" not in table or not {*CONDITIONS, "used", "tau"} & set(table):
        raise InputError(
            f"the table of observations needs the column observation, and some of used, tau, {', '.join(CONDITIONS)}"
        )
    changes: dict[str, dict[str, Any]] = {}
    for row, names in enumerate(_meant(table, streams, segments)):
        numbers = {key: float(table[key][row]) for key in (*CONDITIONS, "used") if key in table}
        numbers = {key: value for key, value in numbers.items() if not np.isnan(value)}
        change: dict[str, Any] = {**numbers, "known": tuple(key for key in CONDITIONS if key in numbers)}
        if not change.pop("used", 1):
            change = {"dropped": NOT_IN_THE_TABLE}
        elif not (np.isfinite(list(numbers.values())).all() and numbers.get("transmission", 1) > 0):
            raise InputError(
                f"the table gives observation {names[0]} an infinity, or a transmission that is not positive"
            )
        if repeated := [name for name in names if name in changes]:
            raise InputError(f"the table of observations has {listed(repeated)} twice")
        changes |= dict.fromkeys(names, change)
    given = given.with_observations(changes)
    if all(given.observation(segment.observation).dropped for segment in segments):
        raise InputError("the table of observations leaves all of them out")
    if any(given.to_the_sky(s.observation, "").alters_pointing and streams[s.stream].lon_deg is None for s in segments):
        raise InputError("an observation's pointing offset needs coordinates, not a pixel column")
    return given


def opacities(table: Mapping[str, Array], streams: list[Timestream], segments: list[Segment]) -> dict[str, float]:
    """Of the observations for which the table has one."""
    found: dict[str, float] = {}
    if "tau" in table:
        for names, tau in zip(_meant(table, streams, segments), table["tau"], strict=True):
            if float(tau) < 0 or np.isinf(float(tau)):
                raise InputError(f"the table gives observation {names[0]} the opacity {tau}, which cannot be")
            found |= {} if np.isnan(float(tau)) else dict.fromkeys(names, float(tau))
    return found


def _meant(table: Mapping[str, Array], streams: list[Timestream], segments: list[Segment]) -> list[list[str]]:
    """The observations that each row names: one by its own name, or those of a file."""
    words, known, in_file = list(map(str, table["observation"])), list(by_observation(segments)), defaultdict(set)
    for observation, source in {(segment.observation, streams[segment.stream].source) for segment in segments}:
        for word in {source, Path(source).name, Path(source).stem} - {""}:
            in_file[word].add(observation)
    if unknown := [word for word in words if word not in known and word not in in_file]:
        raise InputError(f"the table of observations names {listed(unknown)}, and the data have {listed(known)}")
    return [[word] if word in known else sorted(in_file[word]) for word in words]
