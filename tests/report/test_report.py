import re
import shutil

import numpy as np
import pytest
import xarray as xr
from matplotlib import pyplot

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.model.model import rom_of
from ftr_dask.model.plots.labels import moment
from ftr_dask.report import figures, write_report
from tests.helpers import blob, truncated


def test_figures_show_the_real_values_without_reading_the_modes(blob_model, tmp_path):
    blob_model.save(tmp_path / "m.zarr")
    model = ftr.load(tmp_path / "m.zarr")
    shutil.rmtree(tmp_path / "m.zarr" / "modes" / "c")
    drawn, q = figures(model), blob()
    np.testing.assert_array_equal(drawn["errors"].axes[0].lines[0].get_ydata(), model.errors["ftr"])
    panels = drawn["snapshots"].axes[:5]
    row = abs(
        q["time"].values - float(panels[0].get_title().split("= ")[1].removesuffix(" s"))
    ).argmin()
    data, ours, linear = q.values[row], blob_model.reconstruct().values[row], truncated(q, 4)[row]
    for axes, expected in zip(panels, (data, ours, linear, ours - data, linear - data)):
        np.testing.assert_allclose(axes.collections[0].get_array(), expected, atol=0.005)
    assert model.attrs["pod_range"] == pytest.approx([truncated(q, 4).min(), truncated(q, 4).max()])


def test_the_page_is_self_contained_and_names_stay_text(tmp_path):
    markup = "<b>$\\frac{$ {{ 7*7 }}"
    q = blob().rename(markup).rename(x="$x_$").assign_attrs(units=markup, long_name=markup)
    model = ftr.fit(q.where(q["y"] > 0.1), rank=2, validate=True, sweeps=2)
    write_report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "<b>$" not in page + model._repr_html_()
    assert "&lt;b&gt;$\\frac{$ {{ 7*7 }}" in page and "held out" in page
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 10
    with pytest.raises(ftr.InputError, match="--overwrite"):
        write_report(model, tmp_path / "page.html")


def test_1d_data_gets_space_against_time():
    panel = figures(ftr.fit(cases.advection_1d(60, 20)["q"], rank=1, method="distance"))[
        "snapshots"
    ].axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "time")
    assert panel.collections[0].get_array().shape == (20, 60)


@pytest.mark.parametrize(
    "options",
    [{"rank": 2, "sweeps": 2}, {"method": "distance", "tol": 0.1}],
    ids=["refined", "truncated"],
)
def test_the_worst_point_is_numpys(options, small_chunks):
    small_chunks(2**13)
    q = blob().where(blob()["x"] > 0.2)
    model = ftr.fit(q, **options)
    gaps, worst = abs(model.reconstruct().load() - q), model.attrs["worst"]
    assert worst["error"] == pytest.approx(float(gaps.max()))
    assert float(gaps.sel(worst["at"])) == pytest.approx(worst["error"])


def test_noise_is_thinned_to_stay_under_5_mb(tmp_path):
    noise = np.random.default_rng(0).random((30, 270, 270), "f4")
    model = ftr.fit(xr.DataArray(noise, dims=("time", "y", "x")), rank=10, method="distance")
    assert sum(own.nbytes for own in rom_of(model).lead.diagnostics.film) > 5e6
    write_report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_bytes()
    assert len(page) < 5e6 and b'id="player"' in page


def test_plot_and_plot_errors(blob_model):
    both = ftr.fit(xr.Dataset({"q": blob(), "p": 3 * blob() ** 2}), rank=2, sweeps=2)
    linear = ftr.pod(blob(), rank=3)
    for figure, expected in (
        (blob_model.plot_errors(), blob_model.errors["ftr"]),
        (both.plot_errors("p"), both.errors["ftr"].sel(variable="p")),
        (linear.plot_errors(), linear.errors["pod"]),
    ):
        np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), expected)
    assert both.plot("p").axes[0].collections[0].get_array().max() == pytest.approx(3, abs=0.01)
    assert len(linear.plot().axes[0].lines) == 3
    with pytest.raises(ftr.InputError, match="Choose from: q, p"):
        both.plot("r")
    pyplot.close("all")


def test_late_times_keep_the_digits_that_tell_them_apart():
    model = ftr.fit(blob(5).assign_coords(time=5000 + np.arange(5) / 8), rank=2, method="distance")
    assert moment(rom_of(model), 1) == "time = 5000.125"
