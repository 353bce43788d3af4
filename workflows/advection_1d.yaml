# The paper's 1D case: two modes of the level set carry the moving step.
version: 1
catalog: ../data_catalog.yaml
dataset: advection_1d
fit:
  rank: 2
  method: distance
  norm: spectral
  level_set: distance  # the case's own; without this line and the next, both come from q
  front: analytic
outputs:
  model: results/advection_1d.zarr
  report: results/advection_1d.html
