#!/usr/bin/env bash
# Take a small case through each command, in an empty folder, with the environment at $1.
set -euo pipefail
bin=$(cd "$1/bin" && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"$bin/python" -c "from ftr_dask import cases; cases.moving_disc(48, 49, 20).q.to_netcdf('run.nc')"
"$bin/ftr" fit run.nc -o model.zarr --rank 3 --json > fit.json
"$bin/python" -c "import json; assert json.load(open('fit.json'))['error'] < 0.01"
"$bin/ftr" report model.zarr -o report.html
"$bin/ftr" reconstruct model.zarr -o back.nc
"$bin/ftr" reconstruct model.zarr -o back.zarr
"$bin/ftr" update model.zarr run.nc -o model.nc
"$bin/ftr" measure model.nc -o front.nc
"$bin/ftr" compress run.nc -o run.ftr --tol 0.01
"$bin/ftr" reconstruct run.ftr -o decoded.nc
