import json
import shutil
import warnings
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.engine import matrix
from ftr_dask.fitting import pipeline
from ftr_dask.model import expansion
from ftr_dask.model import export as reconstruction
from ftr_dask.model.export import export
from ftr_dask.report import figures
from ftr_dask.store.export import reconstruction_output
from tests.helpers import blob, error

DATA = Path(__file__).parents[1] / "data"


def quick(q, **options):
    return ftr.fit(q, rank=3, method="distance", **options)


def test_a_model_of_format_1_opens_whole():
    model = ftr.load(DATA / "format_1.zarr")
    np.testing.assert_allclose(model.reconstruct(), np.load(DATA / "format_1.npy"), atol=1e-6)
    assert model.coefficients["time"].dt.calendar == "360_day"
    assert set(model.errors) == {"ftr", "pod", "level_set"}
    assert model.transform(model.reconstruct()).shape == (6, 2)
    assert len(figures(model)) == 8


def test_plain_xarray_reads_the_store(blob_model, tmp_path):
    blob_model.save(tmp_path / "m.zarr")
    stored = xr.open_zarr(tmp_path / "m.zarr")
    by_hand = np.interp(
        xr.dot(stored["coefficients"], stored["modes"]), stored["phi"], stored["front"]
    )
    np.testing.assert_allclose(ftr.load(tmp_path / "m.zarr").reconstruct(), by_hand, atol=1e-12)
    assert {
        "format_version": 4,
        "method": "auto",
        "rank": 4,
        "seed": 0,
    }.items() <= stored.attrs.items()


def test_reconstruct_is_lazy_and_has_the_source_labels(blob_model):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        fitted = blob_model.reconstruct()
    xr.testing.assert_identical(fitted.copy(data=blob().values), blob())


@pytest.mark.parametrize("chunk", ["modes/c/0/0/0", "coefficients/c/0/0", "x/c/0"])
def test_a_missing_or_cut_chunk_is_never_read_as_data(chunk, blob_model, tmp_path):
    blob_model.save(tmp_path / "m.zarr")
    file = tmp_path / "m.zarr" / chunk
    file.write_bytes(file.read_bytes()[:-9])
    with pytest.raises(ftr.InputError, match="damaged"):
        ftr.load(tmp_path / "m.zarr").reconstruct().load()
    file.unlink()
    with pytest.raises(ftr.InputError, match="missing"):
        ftr.load(tmp_path / "m.zarr")


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    file = shutil.copytree(DATA / "format_1.zarr", tmp_path / "m.zarr") / "zarr.json"
    content = json.loads(file.read_text())
    content["attributes"]["format_version"] = 99
    file.write_text(json.dumps(content))
    with pytest.raises(ftr.InputError, match="Upgrade"):
        ftr.load(file.parent)


def test_overwrite_replaces_only_a_model_and_only_on_success(tmp_path, monkeypatch):
    store = tmp_path / "m.zarr"
    quick(blob(), store=store)
    with pytest.raises(ftr.InputError, match="--overwrite"):
        quick(blob(), store=store)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(pipeline, "write_model", lambda _, draft: (Path(draft).mkdir(), 1 / 0))
        ftr.fit(blob(), rank=2, store=store, overwrite=True)
    old = ftr.load(store)
    assert old.rank == 3
    assert ftr.pod(blob(), rank=2, store=store, overwrite=True).rank == 2
    with pytest.raises(ftr.InputError, match="was replaced"):
        old.reconstruct().load()
    assert [path.name for path in tmp_path.iterdir()] == ["m.zarr"]

    (store / "notes.txt").write_text("mine")
    blob().to_zarr(tmp_path / "source.zarr", zarr_format=2)
    for taken in (store, tmp_path / "source.zarr", tmp_path):
        with pytest.raises(ftr.InputError, match="leaves it alone"):
            quick(blob(), store=taken, overwrite=True)
    assert (store / "notes.txt").exists()


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("names", [{"time": "mode", "y": "rank", "x": "phi"}, {"x": "front"}])
def test_names_that_collide_with_ours(names, suffix, tmp_path):
    q = blob().rename(names).rename("modes")
    model = quick(q, time_dim=q.dims[0])
    xr.testing.assert_allclose(model.errors, quick(blob()).errors)
    assert error(model.inverse_transform(model.transform(q)), model.reconstruct()) < 1e-9
    export(model, reconstruction_output(tmp_path / f"out{suffix}", False))
    with xr.open_dataset(tmp_path / f"out{suffix}") as written:
        xr.testing.assert_equal(written["modes"], model.reconstruct())


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_reconstruction_in_many_chunks_equals_numpy(suffix, tmp_path, monkeypatch):
    monkeypatch.setattr(matrix, "CHUNK_VALUES", 4 * 25)
    for name, value in {"_ZARR_VALUES": 60, "_FILE_VALUES": 40, "_CHUNKS_AN_ITEM": 2}.items():
        monkeypatch.setattr(reconstruction, name, value)
    q = blob().where(blob()["y"] > 0.1).transpose("x", "time", "y")[:, :, :8]
    model = ftr.fit(q, rank=4, method="distance")
    export(model, reconstruction_output(tmp_path / f"out{suffix}", False), rank=3)
    phi = np.einsum("tk,kxy->xty", model.coefficients[:, :3], model.modes[:3])
    with xr.open_dataset(tmp_path / f"out{suffix}") as written:
        expected = np.interp(phi, model.front["phi"], model.front)
        np.testing.assert_allclose(written["q"], expected, atol=1e-12)


def test_a_model_of_many_chunks_reconstructs_without_a_warning(monkeypatch):
    monkeypatch.setattr(matrix, "CHUNK_VALUES", 40)
    monkeypatch.setattr(expansion, "CHUNK_VALUES", 20)
    model = ftr.pod(blob(), rank=2)
    with warnings.catch_warnings(action="error"):
        assert model.reconstruct().data.npartitions > 500


@pytest.mark.parametrize("calendar", ["standard", "360_day", "noleap"])
def test_interpolation_on_uneven_calendar_times(calendar):
    days, kept = (
        xr.date_range("2001-02-20", periods=21, calendar=calendar),
        [0, 1, 3, 6, 7, 10, 13, 17, 20],
    )
    q = cubic = xr.DataArray(
        np.linspace(0, 1, 21)[:, None] ** [0, 1, 2, 3], {"time": days}, ("time", "x")
    )
    model = ftr.pod(q[kept], rank=4)
    xr.testing.assert_allclose(model.reconstruct(times=days), cubic, atol=1e-12)
    xr.testing.assert_allclose(model.reconstruct(times="2001-02-25"), cubic[5:6], atol=1e-12)
    for bad, message in (("2001-02-19", "outside the fitted span"), (3.0, "cannot be read")):
        with pytest.raises(ftr.InputError, match=message):
            model.reconstruct(times=[bad])


def test_transform_takes_any_order_and_refuses_another_grid(blob_model):
    q = blob()
    expected = blob_model.transform(q)
    xr.testing.assert_allclose(blob_model.transform(q[:, ::-1].transpose()), expected)
    assert error(blob_model.inverse_transform(expected), q) <= blob_model.errors["ftr"][-1] * 1.0001
    for other in (q[:, 1:], q.assign_coords(x=q["x"] + 1), q.where(q < -1)):
        with pytest.raises(ftr.InputError):
            blob_model.transform(other)
    with pytest.raises(ftr.InputError, match="4 modes"):
        blob_model.reconstruct(rank=5)


def test_a_model_of_format_2_opens_whole():
    model = ftr.load(DATA / "format_2.zarr")
    out = model.reconstruct()
    np.testing.assert_allclose(out.to_array(), np.load(DATA / "format_2.npy"), rtol=1e-5)
    assert list(out) == ["T", "b"] and model.attrs["weights"] == "volume"
    assert ftr.signed_distance(out["b"], 0.5).notnull().all()
    assert model.transform(out).shape == (7, 2)
    charts = ("errors", "snapshots", "time", "range", "front")
    own = {prefix + chart for prefix in ("", "T/") for chart in charts}
    assert set(figures(model)) == own | {"singular_values", "modes", "coefficients"}
