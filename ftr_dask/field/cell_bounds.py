"""CF's bounds of cells in time and space. A DataArray cannot hold them, so its encoding does."""

import xarray as xr

# The key in an array's encoding of a Dataset with its file's attributes, and with the bounds
# (dimension, 2) by their coordinates.
REST_OF_FILE = "rest_of_file"


def rest_of_file(q: xr.DataArray) -> xr.Dataset:
    return q.encoding.get(REST_OF_FILE, xr.Dataset())


def with_cell_bounds(data: xr.Dataset, bounds: xr.Dataset) -> xr.Dataset:
    """`data` with those of the `bounds` that cover all of its coordinate's values."""
    data = data.copy()
    for name, ends in bounds.data_vars.items():
        dim, pair = ends.dims
        if dim in data.indexes and bounds.indexes[dim].is_unique:
            rows = bounds.indexes[dim].get_indexer(data.indexes[dim])
            if rows.min() >= 0 and data.sizes.get(pair, 2) == 2:
                data[name] = ends.variable[rows]
                data[dim].attrs["bounds"] = name
    return data
