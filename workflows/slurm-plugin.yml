# Submit each stage as a Slurm job of its own. docs/cluster.md says when that is worth it.
#
#     mcshore-bids BIDS_DIR OUTPUT_DIR participant --use-plugin workflows/slurm-plugin.yml --omp-nthreads 2
plugin: SLURM
plugin_args:
  sbatch_args: --cpus-per-task=2 --mem=6G --time=1:00:00
