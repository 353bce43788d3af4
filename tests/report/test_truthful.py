"""Ways in which a page could mislead its reader, in Chromium."""

import itertools
import subprocess
import sys
import time

import dask
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from selenium.webdriver import ActionChains
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.model.model import rom_of
from ftr_dask.model.plots import curves
from ftr_dask.model.plots.ticks import set_ticks
from ftr_dask.report import figures, write_report
from ftr_dask.report.fronts import quantities_by_run
from tests.helpers import blob
from tests.meshes import blocks, write_xdmf

pytestmark = pytest.mark.slow

QUICK = {"rank": 3, "method": "distance"}
# A longer word, such as the hash of a source, is wider than its cell on a phone.
BROKEN_WORDS = r"""
const walker = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT), out = [];
while (walker.nextNode()) {
  for (const word of walker.currentNode.data.matchAll(/[\d.]+e[-+]\d+|\b\w{1,24}\b/g)) {
    const range = new Range();
    range.setStart(walker.currentNode, word.index);
    range.setEnd(walker.currentNode, word.index + word[0].length);
    const size = parseFloat(getComputedStyle(walker.currentNode.parentElement).fontSize);
    const lines = range.getClientRects().length;
    if (lines > 1 || (lines && size < 12)) out.push(word[0]);
  }
}
return out;"""


@pytest.fixture
def tab(chromium_tab, without_stills):
    return chromium_tab


@pytest.fixture(scope="module")
def pressure():
    """Values and coordinates whose first digits are all the same."""
    q = 101325 + 20 * blob()
    q = q.assign_coords(x=512000 + 40 * q["x"], y=4100000 + 40 * q["y"])
    return ftr.fit(q.rename("p").assign_attrs(units="Pa"), rank=3, sweeps=2)


def sweep(speed, start=0.2, width=0.06, times=5):
    t, y, x = np.ix_(np.linspace(0, 1, times), np.linspace(0, 1, 6), np.linspace(0, 1, 24))
    values = (1 + np.tanh((x - start - speed * t - 0.1 * y) / width)) / 2
    return xr.DataArray(values, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()})


def bubble(length):
    t, y, x = np.ix_(
        np.linspace(0, 1, 6), np.linspace(0, 1, 24), np.linspace(0, length, 24 * length)
    )
    values = (1 + np.tanh((0.3 - np.hypot(x - 3 - t, y - 0.5)) / 0.05)) / 2
    return xr.DataArray(values, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()})


def test_the_figures_follow_the_variable_and_one_that_failed_is_named(tab):
    noise = blob().copy(data=300 + np.random.default_rng(0).random(blob().shape))
    model = ftr.fit(
        xr.Dataset({"T": noise, "CH4": blob()}), lead="CH4", rank=3, sweeps=2, method="refined"
    )
    tab.show(model)
    assert "T (" in tab["#failed"].text and tab["#failed"].rect["y"] < 300
    for name in ("T", "CH4"):
        Select(tab["#variable"]).select_by_visible_text(name)
        assert [text for text in tab.texts("h2") if "Snapshots" in text] == [f"Snapshots of {name}"]
        attrs = model.attrs["variables"][name]
        errors = attrs["cross_validated_error"], model.errors["ftr"].sel(variable=name).values[-1]
        unseen, fitted, worst, _ = tab.texts(".headlines dt + dd")
        assert [unseen, fitted] == [f"{100 * error:.2g}%" for error in errors]
        assert worst == f"{attrs['worst']['error']:.3g} kg"


def test_a_run_outside_the_film_and_a_predictions_own_error(tab):
    speeds = np.linspace(0.1, 0.5, 14).tolist()
    family = ftr.fit_parametric([*map(sweep, speeds)], {"speed": speeds}, **QUICK)
    tab.show(family)
    assert family.attrs["variable"] is None and "left out" in tab["#baselines"].text
    shown = [option.text for option in Select(tab["#run"]).options]
    absent = next(k for k in range(14) if str(k + 1) not in shown)
    tab[".parameter"].send_keys(Keys.HOME, *[Keys.RIGHT] * 2 * absent)
    assert set(tab.texts(".absent")) == {f"run {absent + 1} is not in the film"}
    tab[".parameter"].send_keys(Keys.HOME, Keys.RIGHT)
    assert set(tab.texts(".absent")) == {"no run to compare with"}
    expected = family.predict({"speed": np.mean(speeds[:2])}).attrs["expected_error"]
    stated = tab.texts(".remark")[0].removeprefix("predicted, with an expected error of ")
    assert float(stated.removesuffix("%")) / 100 == pytest.approx(expected, rel=0.06)


def test_close_numbers_keep_their_digits(tab, pressure):
    tab.show(pressure)
    assert tab.texts("#field span") == ["101325", "101345"]
    assert "x from 512000 to 512048 " in tab["#extent"].text
    assert "the change from 101325" in tab["#baselines"].text


def test_a_bubble_in_a_channel_is_round_or_the_page_says_otherwise(tab):
    tab.show(model := ftr.fit(bubble(8), **QUICK))
    along = (np.arange(400) + 0.5) / 400
    tab["#time"].send_keys(Keys.END)
    width, height = (
        (tab.shares("data", np.column_stack(np.broadcast_arrays(*line))) > 0.5).mean() * size
        for line, size in zip(
            [(along, 0.5), (0.5, along)], map(tab["#data"].rect.get, ("width", "height"))
        )
    )
    assert width / height == pytest.approx(1, abs=0.08) and not tab["#distortion"].text
    assert figures(model)["snapshots"].axes[0].get_box_aspect() == pytest.approx(1 / 8, rel=0.05)
    tab.show(model := ftr.fit(bubble(40), **QUICK))
    assert tab["#distortion"].text.startswith("Not to scale: heights are stretched 1.9")
    assert figures(model)["snapshots"].get_suptitle().startswith("Not to scale")


@pytest.mark.parametrize("width", [320, 390])
def test_on_a_phone_nothing_widens_the_page_or_breaks(width, tab, pressure):
    phone = {"width": width, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    tab.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    family = ftr.fit_parametric([*map(sweep, (0.2, 0.3, 0.4))], {"speed": [2, 3, 4]}, **QUICK)
    for model in (pressure, family):
        tab.show(model)
        for slider in tab.all(".parameter"):
            slider.send_keys(Keys.RIGHT)
        tab["summary"].click()
        assert tab["html"].get_property("scrollWidth") <= width
        assert tab.driver.execute_script(BROKEN_WORDS) == []


def test_the_worst_point_is_in_the_film_and_the_hand_stops_the_play(tab):
    q = sweep(0.5, times=301)
    q["time"].attrs["units"] = "s"
    q[152, 1, -1] -= 0.3
    q[40, :, -4:] -= 0.15  # this snapshot is the worst as a whole
    model = ftr.fit(q, rank=2, method="distance")
    tab.show(model)
    tab["#worst"].click()
    assert model.attrs["worst"]["snapshot"] == 152
    assert (
        tab["#time + output"].text == "time = 0.5067 s"
        and "time=0.5067 s" in tab[".headlines"].text
    )
    tab["#play"].click()
    ActionChains(tab.driver).click_and_hold(tab["#time"]).perform()
    held = tab["#time"].get_property("value")
    time.sleep(0.4)
    assert tab["#time"].get_property("value") == held and tab["#play"].text == "Play"
    ActionChains(tab.driver).release().perform()


def test_one_of_three_sliders_moves_alone(tab):
    places = np.random.default_rng(0).uniform([0.2, 0.1, 0.05], [0.5, 0.3, 0.1], (9, 3))
    values = dict(zip(("speed", "start", "width"), places.T.tolist()))
    tab.show(ftr.fit_parametric([sweep(*place) for place in places], values, **QUICK))
    before = tab.texts(".parameter + output")
    np.testing.assert_allclose([*map(float, before)], places[0], rtol=1e-3)
    tab[".parameter"].send_keys(Keys.HOME)
    after = tab.texts(".parameter + output")
    assert after[0] != before[0] and after[1:] == before[1:]
    assert tab["#shown"].text.startswith("Predicted at speed = ")


def test_a_line_has_axes_and_dark_mode_is_followed(tab):
    tab.show(ftr.fit(cases.advection_1d(60, 20)["q"], **QUICK))
    assert tab.texts(".across span")[:3] == ["0", "1", "x"] and len(tab.texts(".up span")) == 10
    seen = []
    for scheme in ("dark", "light"):
        feature = {"name": "prefers-color-scheme", "value": scheme}
        tab.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [feature]})
        tab["#time"].send_keys(Keys.END, Keys.HOME)
        seen.append((tab["body"].value_of_css_property("background-color"), tab.picture("data")))
    assert [paper for paper, _ in seen] == ["rgba(20, 24, 28, 1)", "rgba(255, 255, 255, 1)"]
    assert seen[0][1] != seen[1][1]


def test_one_row_of_solid_cells_is_drawn_as_a_line(tab, tmp_path):
    q = ftr.open_snapshots(write_xdmf(tmp_path, blocks(40, 1, 1), "cell"))
    tab.show(model := ftr.fit(q, **QUICK))
    assert tab.texts(".across span")[2] == "x" and len(tab.texts(".up span")) == 10
    drawn = figures(model)["snapshots"].axes[0].collections[0].get_array()
    cells = (np.arange(drawn.shape[1]) + 0.5) * 40 // drawn.shape[1]
    np.testing.assert_allclose(drawn, q.values[:, cells.astype(int)], atol=0.005)


def test_the_front_of_a_mesh_that_is_one_cell_thick_has_a_length(tmp_path):
    q = ftr.open_snapshots(write_xdmf(tmp_path, blocks(12, 12, 1), "cell"))
    panel = curves.quantities({"run": ftr.front_quantities(q)}).axes[1]
    assert panel.get_ylabel() == "the front's length"


@given(st.floats(-0.2, 0.2), st.floats(1, 10), st.integers(-4, 4))
def test_a_panels_axis_has_two_ticks_or_more(start, length, power):
    axis = Figure().subplots().xaxis
    set_ticks(axis, np.array([start, start + length]) * 10.0**power, 1.9, 9)
    assert len(axis.get_ticklocs()) > 1


def test_no_labels_collide_and_no_legend_covers_a_panel(pressure):
    for name, figure in figures(pressure).items():
        FigureCanvasAgg(figure).draw()
        labels = [
            label.get_window_extent()
            for axes in figure.axes
            for label, place in zip(axes.get_xticklabels(), axes.get_xticks())
            if axes.get_visible()
            and label.get_text()
            and np.prod(place - np.array(axes.get_xlim())) <= 0
        ]
        assert not any(a.overlaps(b) for a, b in itertools.combinations(labels, 2)), name
        assert not any(axes.get_legend() for axes in figure.axes)
        for legend, axes in itertools.product(figure.legends, figure.axes):
            assert not legend.get_window_extent().overlaps(axes.bbox), name


def test_a_notebook_shows_a_plot_once(blob_model):
    program = f"""
from IPython.core.interactiveshell import InteractiveShell
shell, shown = InteractiveShell.instance(), []
shell.enable_gui = lambda gui: None
shell.display_pub.publish = lambda data, **_: shown.append(data)
shell.displayhook.write_format_data = lambda data, _: shown.append(data)
shell.display_formatter.active_types = shell.display_formatter.format_types
shell.enable_matplotlib("inline")
shell.run_cell("import ftr_dask; model = ftr_dask.load({rom_of(blob_model).location!r})")
for cell in ("model.plot_errors()", "figure = model.plot_errors()"):
    shown.clear()
    shell.run_cell(cell)
    assert sum("image/png" in data for data in shown) == 1, cell
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_fronts_quantities_are_those_of_a_growing_disc(tab):
    t, y, x = np.ix_(np.linspace(0, 1, 9), *[np.linspace(-1, 1, 60)] * 2)
    values = np.tanh((0.3 + 0.4 * t - np.hypot(x, y)) / 0.06)
    q = xr.DataArray(values, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()})
    tab.show(model := ftr.fit(q, **QUICK))
    assert tab.texts("h2")[0] == "The front over time" and "speed" in tab["img"].get_attribute(
        "alt"
    )
    (found,) = quantities_by_run(rom_of(model), rom_of(model).lead).values()
    np.testing.assert_allclose(found["area"], 2 * np.pi * (0.3 + 0.4 * t.ravel()), rtol=0.01)
    np.testing.assert_allclose(found["speed"], 0.4, rtol=0.02)


def test_a_report_waits_for_no_other_scheduler(blob_model, without_stills, tmp_path):
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("a busy cluster was asked")):
        write_report(blob_model, tmp_path / "report.html")
    assert "measured on the model" in (tmp_path / "report.html").read_text()
