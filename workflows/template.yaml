# Copy this file, edit it, and run:  ftr run my_workflow.yaml
# Add --dry-run to check it and see the plan. Paths are relative to this file.
version: 1

# The data, described here...
source:
  path: run/snapshot_*.nc      # a file, glob, folder or URL, or a list of them
  # variable: Y_H2             # needed if the files hold several fields; may be a list
  # group: fields
  # time_dim: step
  # select: {time: "10::2", species: H2}
  # exclude: [snapshot_0420.nc]
  # missing: [-42]             # marks that the files do not declare
  # fill: 0                    # for cells that are missing at some times only
  # periodic: [x]
  # spacing: {x: 0.5, y: 0.5}

# ...or, in place of 'source', by its name in a catalog.
# catalog: ../data_catalog.yaml
# dataset: my_run

fit:
  rank: 10                     # or tol: 1e-3, for the least rank that meets it
  # threshold: 0.5             # by default, midway between the two states
  # method: auto               # or refined, for one front; or distance, the paper's
  # weights: volume            # count each cell by its size
  # lead: Y_H2                 # of several variables, the one whose contour starts the fit
  # validate: true             # also measure the error on held-out snapshots

cluster:                       # by default, one local worker for each core
  # workers: 4
  # memory_limit: 4GB
  # scheduler_file: scheduler.json

# predict: {at: {ratio: 0.85}}  # for a family: a path with braces, or `runs: table.csv`
# measure: {samples: sets.csv}  # for a family, with outputs.quantities
# update: earlier.zarr          # add the source to this model
# forecast: {steps: 10}         # or times, for one run
# compress: {tol: 1.0e-3}       # or max_error; with this, the model may be left out

outputs:
  model: results/model.zarr
  report: results/report.html
  # reconstruction: results/reconstruction.nc
  # prediction: results/prediction.nc
  # forecast: results/forecast.nc
  # compressed: results/run.ftr
  # scratch: scratch
  # overwrite: true
