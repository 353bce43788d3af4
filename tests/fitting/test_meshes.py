import json
import shutil
import signal
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import xarray as xr
from click.testing import CliRunner

import ftr_dask as ftr
from ftr_dask.cli import main
from ftr_dask.model.export import export
from ftr_dask.model.model import rom_of
from ftr_dask.report import figures
from ftr_dask.store.export import reconstruction_output
from tests.helpers import error, ftr_command, passes_shown_by, truncated
from tests.meshes import (
    blocks,
    series,
    simplices,
    sites,
    write_foam,
    write_xdmf,
)

pytestmark = pytest.mark.slow

TRIANGLES = simplices(2, 400)


@pytest.fixture(scope="module")
def on_triangles(tmp_path_factory):
    folder = tmp_path_factory.mktemp("triangles")
    q = ftr.open_snapshots(write_xdmf(folder, TRIANGLES)).isel(time=slice(1, None)).load()
    shutil.rmtree(folder)
    return q


def test_a_model_keeps_its_mesh_and_measures_honestly(on_triangles):
    model = ftr.fit(on_triangles, rank=3, validate=True, weights="equal")
    out = model.reconstruct()
    assert error(out, on_triangles) == pytest.approx(float(model.errors["ftr"][-1]))
    assert error(out, on_triangles) < error(truncated(on_triangles, 3), on_triangles) / 10
    xr.testing.assert_identical(out.copy(data=on_triangles.values), on_triangles)
    np.testing.assert_allclose(
        ftr.signed_distance(out, 0.5), ftr.signed_distance(on_triangles, 0.5), atol=1e-2
    )
    drawn = figures(model)["snapshots"].axes[0].collections[0]
    x = np.linspace(0, 1, 513)[1::2]
    pixels = np.stack([*np.meshgrid(x, x), np.zeros((256, 256))], -1).reshape(-1, 3)
    row = int(rom_of(model).lead.diagnostics.arrays["shown"][0])
    assert abs(drawn.get_array().ravel() - series(pixels)[row + 1]).mean() < 0.03


def test_transform_projects_distances_and_knows_another_mesh(on_triangles, tmp_path):
    model = ftr.fit(on_triangles.where(on_triangles.y < 0.8), rank=3, method="distance")
    np.testing.assert_allclose(model.transform(on_triangles), model.coefficients, atol=1e-9)
    with pytest.raises(ftr.InputError, match="another mesh"):
        model.transform(ftr.open_snapshots(write_xdmf(tmp_path, simplices(2, 400, seed=1))))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda q: q[:, 5:], {}, "no longer has"),
        (lambda q: q.sortby("x"), {}, "in their order"),
        (lambda q: q, {"periodic": "point"}, "x, y and z"),
    ],
)
def test_what_a_mesh_cannot_do(on_triangles, change, options, message):
    with pytest.raises(ftr.InputError, match=message):
        ftr.fit(change(on_triangles), **options)


def test_a_large_mesh_is_read_by_the_workers_alone(client, tmp_path, monkeypatch):
    path = write_xdmf(tmp_path, TRIANGLES)
    with dask.config.set(scheduler="sync"):
        expected = ftr.fit(ftr.open_snapshots(path), rank=2, sweeps=2, weights="volume").errors
    monkeypatch.setattr("ftr_dask.field.mesh._HELD_SITES", 0)
    monkeypatch.setattr("ftr_dask.field.mesh._counted", lambda _: pytest.fail("read on the client"))
    xr.testing.assert_allclose(
        ftr.fit(ftr.open_snapshots(path), rank=2, sweeps=2, weights="volume").errors, expected
    )


def test_a_curvilinear_grid_has_true_distances(tmp_path):
    radius, angle = np.meshgrid(np.linspace(1, 2, 30), np.linspace(0, 1.5, 40), indexing="ij")
    exact = (
        np.hypot(
            radius * np.cos(angle) - 1 - 0.02 * np.arange(4)[:, None, None],
            radius * np.sin(angle) - 1,
        )
        - 0.25
    )
    data = xr.Dataset({"q": (("time", "i", "j"), exact)})
    data.assign(
        east=(("i", "j"), radius * np.cos(angle)), north=(("j", "i"), (radius * np.sin(angle)).T)
    ).to_netcdf(tmp_path / "a.nc")
    q = ftr.open_snapshots(tmp_path / "a.nc", coordinates="east,north")
    np.testing.assert_allclose(
        ftr.signed_distance(q, 0, coordinates=["east", "north"]), exact, atol=3e-3
    )
    model = ftr.fit(q, rank=4, method="distance", coordinates="east,north", weights="volume")
    np.testing.assert_allclose(model.transform(q), model.coefficients, atol=1e-9)
    export(model, reconstruction_output(tmp_path / "out.xdmf", False))
    again = ftr.open_snapshots(tmp_path / "out.xdmf")
    np.testing.assert_allclose(again, model.reconstruct().values.reshape(4, -1))
    np.testing.assert_allclose(again.x, q.east.values.ravel())
    with pytest.raises(ftr.InputError, match="Did you mean 'east'"):
        ftr.fit(q, coordinates="est,north")


def test_a_case_is_fitted_resumed_and_reported_with_its_model_inside_it(tmp_path):
    mesh = blocks(12, 10, 1)
    values = series(sites(mesh, "cell"))
    case = write_foam(tmp_path, mesh, {"b": values, "T": 2000 - 1700 * values**2}, binary=True)
    data, store = ftr.open_snapshots(case, ["T", "b"]), case / "m.zarr"

    @contextmanager
    def display(label, total):
        yield (lambda: signal.raise_signal(signal.SIGINT)) if label == "Refining" else lambda: None

    with passes_shown_by(display), pytest.raises(KeyboardInterrupt):
        ftr.fit(data, rank=3, lead="b", weights="volume", store=store)
    flags = ["--variable=T", "--variable=b", "--lead=b", "--weights=volume", "--rank=3"]
    done = ftr_command("fit", case, "-o", store, *flags, "--json", "-v")
    assert done.returncode == 0, done.stderr
    assert (
        "Resuming" in done.stderr
        and "is made afresh" not in done.stderr
        and "Iteration 1:" not in done.stderr
    )
    expected = ftr.fit(data, rank=3, lead="b", weights="volume").errors["ftr"].isel(rank=-1)
    assert [v["error"] for v in json.loads(done.stdout)["variables"].values()] == pytest.approx(
        expected.values
    )
    for command in (
        ["inspect", store],
        ["inspect", case, *flags[:2]],
        ["report", store, "-o", case / "r.html"],
    ):
        result = CliRunner().invoke(main, [*map(str, command)], catch_exceptions=False)
        assert result.exit_code == 0, result.stderr
    assert "<h2>Snapshots of T</h2>" in (case / "r.html").read_text()
