"""The steps of a fit, each one or more dask passes over the data."""
