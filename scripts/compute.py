"""One numerical stage: arrays in, arrays out."""

from jointmap._workflow.stages import compute

compute(snakemake)
