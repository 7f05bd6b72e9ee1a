"""Print envs/jointmap.yaml: the dependencies of pyproject.toml, at the versions of envs/requirements.txt."""

import re
import tomllib
from pathlib import Path

root = Path(__file__).parents[1]
required = tomllib.loads((root / "pyproject.toml").read_text())["project"]["dependencies"]
pins: dict[str, str] = {}
for line in (root / "envs/requirements.txt").read_text().splitlines():
    pins.setdefault(line.partition("==")[0], line.split()[0])  # the first is for the oldest Python
print("""# For `snakemake --software-deployment-method conda`. `make pins` writes this file.
# jointmap itself is not on an index: the rules import it from the checkout or the wheel that runs them.
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - pip:""")
for requirement in required:
    print("      -", pins[re.split(r"[^\w-]", requirement)[0]])
