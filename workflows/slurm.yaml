# The disc on a SLURM cluster. Submit it from a login node, in a folder that the nodes share.
version: 1
catalog: ../data_catalog.yaml
dataset: moving_disc
fit:
  rank: 10
cluster:
  type: slurm
  # queue: compute
  # account: my-project
  # interface: ib0
  workers: 1
  max_workers: 2
  memory_limit: 2GB
  walltime: "00:30:00"
  lifetime: 25m
outputs:
  model: results/slurm.zarr
  report: results/slurm.html
