# The paper's disc, from q alone. Add 'level_set: paraboloid' and 'front: analytic' for its curve of rank 3.
version: 1
catalog: ../data_catalog.yaml
dataset: moving_disc
fit:
  rank: 10
  method: distance
  norm: spectral
outputs:
  model: results/moving_disc.zarr
  report: results/moving_disc.html
