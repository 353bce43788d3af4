"""A small travelling ring, and ways to put it in files."""

import re
import warnings

import h5py
import netCDF4
import numpy as np
import xarray as xr
import zarr

import ftr_dask as ftr

TIMES, Y, X = 0.2 * np.arange(1, 11), np.arange(14) / 4, np.arange(18) / 4
DIMS = ("time", "y", "x")
FIELD = (
    0.5 - 0.5 * np.tanh((np.hypot(Y[:, None] - 1.6, X - 1 - TIMES[:, None, None]) - 1) / 0.3)
).astype("f4")
LAND = (Y[:, None] < 0.6) & (X > 3.3)
COAST = np.where(LAND, np.nan, FIELD)


def labelled(values=FIELD, **coords):
    return xr.DataArray(values, {"time": TIMES, "y": Y, "x": X} | coords, DIMS, "q")


def netcdf(path, values=FIELD, attrs=None, times=TIMES, kind="NETCDF4", **time_attrs):
    """Stored exactly as given."""
    attrs = dict(attrs or {})
    with netCDF4.Dataset(path, "w", format=kind) as file:
        for name, axis in zip(DIMS, (np.asarray(times), Y, X)):
            file.createDimension(name, len(axis) * (name != "time"))
            file.createVariable(name, axis.dtype, name)[:] = axis
        file["time"].setncatts(time_attrs)
        q = file.createVariable("q", values.dtype, DIMS, fill_value=attrs.pop("_FillValue", None))
        q[:] = values
        with warnings.catch_warnings(action="ignore"):
            q.setncatts(attrs)
    return path


def hdf5(path, values=FIELD, attrs=None, times=TIMES, **storage):
    with h5py.File(path, "w") as file:
        file.update(t=times, y=Y, x=X)
        file.create_dataset("q", data=values, **storage).attrs.update(attrs or {})
    return path


def zarr_store(
    path, values=FIELD, attrs=None, times=TIMES, version=3, chunks=(1, 14, 18), **storage
):
    root = zarr.open_group(path, mode="w", zarr_format=version)
    attrs = {key: np.asarray(value).tolist() for key, value in (attrs or {}).items()}
    arrays = {"time": np.asarray(times), "y": Y, "x": X, "q": values}
    for name, data in arrays.items():
        dims = list(DIMS) if name == "q" else [name]
        options = (
            {"chunks": chunks, "attributes": attrs} | storage if name == "q" else {"attributes": {}}
        )
        if version == 3:
            options["dimension_names"] = dims
        else:
            options["attributes"] = options["attributes"] | {"_ARRAY_DIMENSIONS": dims}
        root.create_array(name, data=data, **options)
    return path


def one_each(folder, names, **attrs):
    """A file for each snapshot; each of `attrs` lists a global attribute's values."""
    for k, name in enumerate(names):
        data = labelled()[k].drop_vars("time").to_dataset()
        data.assign_attrs({key: each[k] for key, each in attrs.items()}).to_netcdf(folder / name)
    return folder


def opened(source, said=None, **options):
    """The snapshots, which come with a warning that matches `said`, or with none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ftr.FtrWarning)
        q = ftr.open_snapshots(source, **options).load()
    texts = [str(item.message) for item in caught if item.category is ftr.FtrWarning]
    assert any(re.search(said, text) for text in texts) if said else not texts, texts
    return q


def assert_whole(q, values=FIELD, times=TIMES):
    """The values, the times and the coordinates, under whatever names."""
    np.testing.assert_allclose(q, values, atol=1e-6)
    np.testing.assert_allclose(q[q.dims[0]], times)
    for dim, axis in zip(q.dims[1:], (Y, X)):
        assert any(c.dims == (dim,) and np.allclose(c, axis) for c in q.coords.values()), dim
