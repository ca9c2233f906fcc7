"""A folder of patients, run by make or Slurm: batch.mk, and the steps of it that are Python."""
