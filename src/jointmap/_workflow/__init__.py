"""What the Snakefile needs: its validated settings, and the running of a stage."""
