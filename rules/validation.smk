# The proving ground. The default target leaves it out.

from jointmap._validation import batches
from jointmap._validation.settings import Conditions
from jointmap._workflow import rates, trials

VALIDATION = SETTINGS.validation
TOAST = batches.TOAST_FOLDER


rule validation:
    """The verdict on each observation, their figure, and the page of rates."""
    input:
        expand("results/validation/{batch}.json", batch=batches.batch_names(VALIDATION)),
    output:
        csv="figures/validation.csv",
        png="figures/validation.png",
        pdf="figures/validation.pdf",
        page="docs/validation.md",
    log:
        "logs/validation/rates.log",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        settings=VALIDATION.model_dump(mode="json"),
        code=source_hash(rates.state_rates),
    script:
        "../scripts/state_rates.py"


rule try_batch:
    """Map and judge a few observations. One that fails is a row like the others."""
    input:
        lambda wildcards: batches.files_read(wildcards.batch, VALIDATION),
    output:
        "results/validation/{batch}.json",
    log:
        "logs/validation/{batch}.log",
    wildcard_constraints:
        batch=r"[a-z]+-\d+-\d+",
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=4000,
        runtime=60,
    params:
        conditions=VALIDATION.model_dump(
            mode="json", include=set(Conditions.model_fields)
        ),
        code=source_hash(trials.try_batch),
    script:
        "../scripts/try_batch.py"


# Where TOAST cannot be installed or run, these two leave their folders without data, and its rows are skipped.
rule install_toast:
    """An environment of TOAST's own."""
    input:
        Path(workflow.basedir) / "envs/toast.txt",
    output:
        directory(TOAST / "environment"),
    log:
        "logs/validation/install_toast.log",
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=2000,
        runtime=20,
    params:
        python=sys.executable,
    shell:
        "mkdir -p {output:q}; ({params.python:q} -m venv {output:q} && "
        "{output:q}/bin/python -m pip install --requirement {input:q}) > {log:q} 2>&1 || true"


rule simulate_with_toast:
    """One of TOAST's data sets, and its truth."""
    input:
        environment=TOAST / "environment",
        script=Path(workflow.basedir) / "scripts/simulate_with_toast.py",
    output:
        directory(TOAST / "{seed}"),
    log:
        "logs/validation/simulate_with_toast_{seed}.log",
    wildcard_constraints:
        seed=r"\d+",
    priority: 1
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=4000,
        runtime=20,
    shell:
        "mkdir -p {output:q}; "
        "{input.environment:q}/bin/python {input.script:q} {wildcards.seed} {output:q} > {log:q} 2>&1 || true"
