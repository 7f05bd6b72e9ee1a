# Ferreira & Jaffe: simulation -> joint -> marginal -> dipole -> figures; users' datasets; and the proving ground.

from pathlib import Path

from jointmap._workflow.config import readable


configfile: readable(Path(workflow.basedir) / "config.yaml")


report: "captions/workflow.rst"


include: "rules/common.smk"
include: "rules/paper.smk"
include: "rules/audit.smk"
include: "rules/figures.smk"
include: "rules/datasets.smk"
include: "rules/validation.smk"


rule all:
    default_target: True
    input:
        rules.figures.input,
        rules.datasets.input,


onsuccess:
    require_convergence()
