"""A file of any format that is cut short gives whole snapshots, or an error that names it."""

import shutil
import warnings

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import xarray as xr
from PIL import Image

import ftr_dask as ftr
from tests.meshes import blocks, series, sites, write_foam, write_pvd, write_xdmf
from tests.sources.adaptive import write_exodus
from tests.sources.plotfiles import write_plotfile
from tests.sources.test_exodus import write_vtkhdf

CUTS = 8
MESH = blocks(5, 4)
VALUES = np.random.default_rng(0).integers(50, 250, (5, 6, 7))
FIELD = xr.DataArray(
    VALUES * 1.0, {"time": np.arange(5.0), "y": np.arange(6.0), "x": np.arange(7.0)}, name="q"
)


def pictures(suffix):
    def write(folder):
        for k, frame in enumerate(VALUES):
            Image.fromarray(frame.astype("u1")).save(folder / f"s{k}.{suffix}")

    return write


def stack(**options):
    return lambda folder: tifffile.imwrite(folder / "a.tif", VALUES.astype("u2"), **options)


def pillow_stack(folder):
    first, *rest = map(Image.fromarray, VALUES.astype("u1"))
    first.save(folder / "a.tif", save_all=True, append_images=rest)


def bare_hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["q"], file["time"] = FIELD.values, FIELD.time.values


def plotfiles(folder):
    for k in range(3):
        fields = {"c": lambda x, y, k=k: 300 + k + x * y}
        write_plotfile(folder / f"plt{k}", k, fields, patch=((2, 2), (6, 6)))


def legacy_vtk(is_binary):
    def write(folder):
        for k, values in enumerate(series(sites(MESH, "point"))[:3]):
            mesh = MESH.copy()
            mesh["q"] = 1 + values
            mesh.save(folder / f"s{k}.vtk", binary=is_binary)

    return write


def foam(**form):
    mesh = blocks(4, 3, 1)
    return lambda folder: write_foam(folder, mesh, {"q": 1 + series(sites(mesh, "cell"))}, **form)


WRITERS = {
    "netCDF 3": lambda at: FIELD.to_netcdf(
        at / "a.nc", format="NETCDF3_64BIT", unlimited_dims="time"
    ),
    "netCDF 4": lambda at: FIELD.to_netcdf(at / "a.nc"),
    "HDF5": bare_hdf5,
    "zarr": lambda at: FIELD.chunk(time=1).to_zarr(at / "a.zarr", consolidated=False),
    "npy": lambda at: np.save(at / "a.npy", FIELD.values),
    "npz": lambda at: np.savez(at / "a.npz", q=FIELD.values, time=FIELD.time.values),
    "MATLAB": lambda at: scipy.io.savemat(
        at / "a.mat", {"t": FIELD.time.values, "q": FIELD.values}
    ),
    "ftr": lambda at: ftr.compress(FIELD, at / "a.ftr", tol=1e-3),
    "PNG": pictures("png"),
    "JPEG": pictures("jpg"),
    "BMP": pictures("bmp"),
    "TIFFs": pictures("tif"),
    "TIFF stack": pillow_stack,
    "shaped TIFF": stack(compression="zlib"),
    "ImageJ": stack(imagej=True, metadata={"axes": "TYX"}),
    "OME": stack(ome=True, metadata={"axes": "TYX"}),
    "AMReX": plotfiles,
    "Exodus": lambda at: write_exodus(at / "a.e", MESH, range(9), lambda x, y, t: 1 + x + t),
    "VTKHDF": lambda at: write_vtkhdf(at / "a.vtkhdf", [0, 1, 2]),
    "vtu": lambda at: write_pvd(at, MESH),
    "binary vtk": legacy_vtk(True),
    "text vtk": legacy_vtk(False),
    "XDMF": lambda at: write_xdmf(at, MESH),
    "text OpenFOAM": foam(),
    "binary OpenFOAM": foam(binary=True),
}


def read(folder):
    """The snapshots or the refusal, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = ftr.open_snapshots(folder).values
        except ftr.InputError as refusal:
            found = refusal
    return found, {str(each.message).replace(str(folder), "") for each in caught}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_file_that_is_cut_short_is_never_data(kind, tmp_path):
    (whole := tmp_path / "whole").mkdir()
    WRITERS[kind](whole)
    true, usual = read(whole)
    files = sorted(path.relative_to(whole) for path in whole.rglob("*") if path.is_file())
    rng = np.random.default_rng(0)
    for trial in range(CUTS):
        folder, name = shutil.copytree(whole, tmp_path / f"cut{trial}"), rng.choice(files)
        data = (whole / name).read_bytes()
        # Half of the cuts lie near the end, where they are the hardest to notice.
        length = len(data) - 1 - rng.integers(min(len(data), 40) if trial % 2 else len(data))
        (folder / name).write_bytes(data[:length])
        (found, said), case = read(folder), f"{name} at {length} of {len(data)}"
        if isinstance(found, ftr.InputError):
            assert folder.name in str(found), case
            continue
        assert all(any(np.array_equal(q, each) for each in true) for q in found), case
        assert len(found) == len(true) or said - usual, case
