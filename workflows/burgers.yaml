# Nine shocks between states that vary, and a tenth that is predicted from them.
source:
  case: burgers
  parameters: {snapshots: 40, inflow: [4.25, 4.875, 5.5], growth: [0.015, 0.0225, 0.03]}
fit:
  rank: 12
predict:
  at: {inflow: 5.15, growth: 0.0285}
outputs:
  model: results/burgers.zarr
  prediction: results/burgers.nc
  report: results/burgers.html
