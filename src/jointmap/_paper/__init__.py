"""The experiments of Ferreira & Jaffe, as stages of the workflow."""
