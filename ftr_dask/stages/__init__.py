"""The steps of a fit, one a file, each a dask computation over tiles."""
