"""One batch of the proving ground's trials, as rows in JSON."""

from jointmap._workflow.trials import try_batch

try_batch(snakemake)
