import re
import shutil

import numpy as np
import pytest

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.report import figures, write_report
from tests.helpers import blob, truncated


def test_figures_show_the_real_values_without_reading_the_modes(blob_model, tmp_path):
    blob_model.save(tmp_path / "m.zarr")
    model = ftr.load(tmp_path / "m.zarr")
    shutil.rmtree(tmp_path / "m.zarr" / "modes" / "c")
    drawn, q = figures(model), blob()
    np.testing.assert_array_equal(drawn["errors"].axes[0].lines[0].get_ydata(), model.errors["ftr"])
    panels = drawn["snapshots"].axes[:5]
    row = abs(q["time"].values - float(panels[0].get_title().split("= ")[1])).argmin()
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
    assert re.findall(r'(?:src|href)="(.{5})', page) == ["data:"] * 9
    with pytest.raises(ftr.InputError, match="--overwrite"):
        write_report(model, tmp_path / "page.html")


def test_1d_data_gets_space_against_time():
    panel = figures(ftr.fit(cases.advection_1d(60, 20)["q"], rank=1, method="distance"))[
        "snapshots"
    ].axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel()) == ("x", "time")
    assert panel.collections[0].get_array().shape == (20, 60)
