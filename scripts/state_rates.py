"""The proving ground's table, figure and page."""

from jointmap._workflow.rates import state_rates

state_rates(snakemake)
