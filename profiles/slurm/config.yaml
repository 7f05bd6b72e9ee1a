# snakemake --profile profiles/slurm
# Each rule states its threads, memory and run time. Add your account and partition here.
executor: slurm
jobs: 32
cores: 256
latency-wait: 60
default-resources:
  mem_mb: 1000
  runtime: 10
  # slurm_account: my-account
  # slurm_partition: my-partition
# Where the MPI library is built for Slurm, launch the map's ranks with srun:
# set-resources:
#   map_dataset_mpi:
#     mpi: srun
