"""One figure, as PNG, PDF and CSV."""

from jointmap._workflow.stages import draw

draw(snakemake)
