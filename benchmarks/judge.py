"""The proving ground's judge on exact solutions, as they are and with planted faults: judge.py SCANS REPEATS"""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from exact_maps import exact_cases, fainter, with_errors_times

from jointmap._validation.judge import judge

scans, repeats = map(int, sys.argv[1:])
rng, runs, failed, causes = np.random.default_rng(0), Counter(), Counter(), Counter()
for case in exact_cases(range(1000, 1000 + scans)):
    for repeat in range(repeats):
        claims = {"exact": (claim := case.claim(rng))}
        measures = judge(claim, case.truth)
        causes.update(measure.name for measure in measures if measure.fails)
        if repeat == 0:
            claims |= {"sigma halved": with_errors_times(claim, 0.5), "sigma tripled": with_errors_times(claim, 3)}
            known = case.truth.means[:, 0] - case.truth.means[:, 0].mean()
            bright = np.sqrt(np.nansum((known / claim.sigma[0, case.truth.pixels]) ** 2)) > 300
            claims |= {f"5% lost of a {'bright' if bright else 'faint or blank'} sky": fainter(claim)}
        for name, changed in claims.items():
            runs[name] += 1
            failed[name] += any(m.fails for m in (measures if changed is claim else judge(changed, case.truth)))
for name, count in runs.items():
    print(f"{name}: {failed[name]} of {count} fail")
print("the exact ones' failures:", dict(causes))
