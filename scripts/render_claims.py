"""The claims, as Markdown and HTML."""

from jointmap._workflow.stages import render_claims

render_claims(snakemake)
