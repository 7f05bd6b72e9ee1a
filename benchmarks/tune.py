"""Find pysanepic's quickest settings that are as accurate as ours must be, and store them for run.py."""

import json

from cases import PYSANEPIC_CASES, PYSANEPIC_SETTINGS, error_ratio, prepare
from measure import WORK, run_peer

ACCURATE = 1.005  # a map's error, over exact GLS's

found = {}
for case in PYSANEPIC_CASES:
    folder = prepare(case, WORK)
    # Chunks of 2^k samples transform fastest. One offset for each run of flags is quicker than one a sample.
    fixed = {"chunk_s": 2**16 / case.setup["rate_hz"], "coarse_nside": None, "flag_method": "offset", "tol": 0.0}
    for iterations in range(4, 12):
        found[case.name] = {**fixed, "maxiter": iterations}
        if error_ratio(folder, run_peer("pysanepic", folder, 1, found[case.name])["map"]) <= ACCURATE:
            break
PYSANEPIC_SETTINGS.write_text(json.dumps(found, indent=1) + "\n")
