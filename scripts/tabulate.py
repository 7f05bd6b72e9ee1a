"""One table, as CSV."""

from jointmap._workflow.stages import tabulate

tabulate(snakemake)
