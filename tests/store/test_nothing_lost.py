"""What a file holds besides its values, odd names, and a disk that fills up."""

import io
import re
import warnings

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.model.export import export
from ftr_dask.store.export import reconstruction_output
from tests.helpers import blob, ftr_command, ftr_here
from tests.sources.writers import opened

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A folder with a file, and its compressed copy."""
    folder, data = tmp_path_factory.mktemp("run"), blob(6, 12, 14).to_dataset()
    data["q"][2] = np.nan
    data["spans"] = ("time", "ends"), data.time.values[:, None] + [-0.1, 0.1]
    data.time.attrs["bounds"] = "spans"
    data.assign_attrs(solver="ours 2.1").to_netcdf(folder / "run.nc")
    done = ftr_here("compress", "run.nc", "--max-error", "0.01", "-o", "run.ftr", cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder


def test_compression_keeps_attributes_bounds_and_empty_snapshots(run):
    original, copy = xr.load_dataset(run / "run.nc"), xr.load_dataset(run / "run.ftr")
    assert copy.attrs["solver"] == "ours 2.1"
    np.testing.assert_array_equal(copy[copy.time.bounds], original["spans"])
    np.testing.assert_allclose(copy["q"], original["q"], atol=0.01)


def test_a_compressed_copy_is_not_read_for_its_originals(run):
    q = opened(run / "*", "Snapshot 2")
    np.testing.assert_array_equal(q, np.delete(blob(6, 12, 14).values, 2, 0))


def test_xarrays_protocol_for_backends(run):
    whole = xr.load_dataset(run / "run.ftr")
    lazy = xr.open_dataset(run / "run.ftr", decode_cf=False, drop_variables="spans")
    assert "spans" not in lazy
    np.testing.assert_array_equal(lazy["q"][-1, ::-2], whole["q"][-1, ::-2])
    with pytest.raises(IndexError):
        lazy["q"][6].load()
    in_memory = xr.open_dataset(io.BytesIO((run / "run.ftr").read_bytes()))
    xr.testing.assert_identical(in_memory, whole)


@pytest.mark.parametrize("name", ["[OH]", r"$\alpha$", "a/b <c>"])
def test_odd_names_are_written_or_renamed_with_a_notice(name, tmp_path):
    model = ftr.pod(blob(5, 8, 9).rename(name), rank=2, store=tmp_path / "m.zarr")
    for target in ("q.nc", "q.zarr", "q.pvd", "q.xdmf"):
        with warnings.catch_warnings(record=True, action="always") as notices:
            export(model, reconstruction_output(tmp_path / target, False))
        q = opened(tmp_path / target)
        np.testing.assert_allclose(q, model.reconstruct())
        assert q.name == name or any(f"as '{q.name}'" in str(n.message) for n in notices)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".pvd", ".xdmf"])
def test_a_full_disk_is_named_and_leaves_no_draft(suffix, tmp_path):
    resource = pytest.importorskip("resource")
    ftr.pod(blob(4, 200, 200), rank=2, store=tmp_path / "m.zarr")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, before[1]))  # which the command inherits
    try:
        done = ftr_command("reconstruct", "m.zarr", "-o", f"q{suffix}", cwd=tmp_path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert done.returncode and "Traceback" not in done.stderr
    assert re.search("too large|full disk", " ".join(done.stderr.split()))
    assert [path.name for path in tmp_path.iterdir()] == ["m.zarr"]
