# Five wildfires, and a sixth that is predicted from them.
source:
  case: wildfire
  parameters: {dimensions: 1, beta: [540, 550, 560, 570, 580]}
fit:
  rank: 14
predict:
  at: {beta: 558.49}
outputs:
  model: results/wildfire.zarr
  prediction: results/wildfire.nc
  report: results/wildfire.html
