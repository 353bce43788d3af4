"""Numerical kernels: NumPy in, NumPy out; no dask, no xarray, no data files."""
