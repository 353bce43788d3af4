# A 3D case. The report shows slices.
version: 1
catalog: ../data_catalog.yaml
dataset: merging_spheres
fit:
  rank: 4
outputs:
  model: results/merging_spheres.zarr
  report: results/merging_spheres.html
