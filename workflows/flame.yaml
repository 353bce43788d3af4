# The slow, broad flame with the paper's method and settings.
version: 1
catalog: ../data_catalog.yaml
dataset: flame
fit:
  rank: 10
  threshold: 0.14
  method: distance
  norm: spectral
outputs:
  model: results/flame.zarr
  report: results/flame.html
