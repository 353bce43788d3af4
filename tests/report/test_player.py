"""The film, in each browser."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select, WebDriverWait

import ftr_dask as ftr
from ftr_dask import cases
from tests.helpers import blob, truncated
from tests.meshes import series, simplices, write_xdmf
from tests.transport.fields import rings

pytestmark = pytest.mark.slow


def test_keys_and_play_move_through_the_true_values(tab, blob_model, without_stills):
    tab.show(blob_model)
    q, panels = blob().values, ("data", "ftr", "pod", "ftr_error", "pod_error")
    tab["#magnify"].send_keys(Keys.SPACE)
    before = [*map(tab.picture, panels)]
    tab["#time"].send_keys(Keys.HOME, Keys.RIGHT, Keys.RIGHT)
    assert tab["#time + output"].text == "time = 0.1538 s"
    assert all(old != tab.picture(panel) for old, panel in zip(before, panels))
    ours, linear = blob_model.reconstruct().values[2], truncated(q, 4)[2]
    for panel, values in (("data", q[2]), ("ftr", ours), ("pod", linear)):
        within = (values > 0) & (values < 1)
        assert abs(tab.on_nodes(panel, (30, 36)) - values)[within].max() < 0.02
    tab["#play"].send_keys(Keys.ENTER)
    WebDriverWait(tab.driver, 10).until(lambda _: tab["#time"].get_property("value") != "2")
    tab["#play"].click()
    assert tab["#play"].text == "Play"


def test_a_phone_and_a_browser_without_scripts(chromium_tab, blob_model):
    (tab := chromium_tab).show(blob_model)
    command = tab.driver.execute_cdp_cmd
    phone = {"width": 340, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    command("Emulation.setDeviceMetricsOverride", phone)
    assert tab["html"].get_property("scrollWidth") <= 340
    command("Emulation.clearDeviceMetricsOverride", {})
    command("Emulation.setScriptExecutionDisabled", {"value": True})
    tab.driver.refresh()
    shown = tab["#player"].is_displayed(), tab["picture img"].is_displayed()
    command("Emulation.setScriptExecutionDisabled", {"value": False})
    assert shown == (False, True)


@pytest.fixture(scope="module")
def with_markup():
    name, q = "</script><img src=x>$", cases.merging_spheres(20, 5, 0.05)["q"].load()
    return name, ftr.fit(xr.Dataset({"q": q, name: 1 - q}).rename(z="<i>"), rank=2, sweeps=2)


def test_planes_and_variables_whose_names_stay_text(tab, without_stills, with_markup):
    name, model = with_markup
    tab.show(model)
    planes, seen = Select(tab["#plane"]), set()
    assert sorted(option.text.split()[0] for option in planes.options) == ["<i>", "x", "y"]
    for k in range(3):
        planes.select_by_index(k)
        seen.add(tab.picture("data"))
    first = tab.on_nodes("data", (20, 20))
    Select(tab["#variable"]).select_by_visible_text(name)
    np.testing.assert_allclose(tab.on_nodes("data", (20, 20)), 1 - first, atol=0.02)
    assert len(seen) > 1 and first.min() < 0.3


def test_a_mesh_is_drawn_by_its_cells(tab, without_stills, tmp_path):
    mesh = simplices(2, 300)
    q = ftr.open_snapshots(write_xdmf(tmp_path, mesh, "cell"))
    tab.show(ftr.fit(q, rank=2, sweeps=2))
    edged = tab.picture("data")
    tab["#edges"].click()
    tab["#time"].send_keys(Keys.END)
    centres = np.asarray(mesh.cell_centers().points)
    expected = (series(centres)[-1] - q.values.min()) / np.ptp(q.values)
    assert np.mean(abs(tab.shares("data", centres[:, :2]) - expected) < 0.02) > 0.97
    assert tab.picture("data") != edged


@pytest.fixture(scope="module")
def of_two_sliders():
    def run(shift, width):
        t, y, x = np.ix_(np.linspace(0, 1, 6), np.linspace(0, 1, 9), np.linspace(0, 1, 24))
        values = (1 + np.tanh((x - 0.2 - shift * t - 0.1 * y) / width)) / 2
        return xr.DataArray(values, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()})

    values = {"shift": [0.2, 0.2, 0.5, 0.5], "width": [0.05, 0.1, 0.05, 0.1]}
    return run, ftr.fit_parametric([*map(run, *values.values())], values, rank=3, sweeps=4)


def test_a_familys_sliders_show_its_runs_and_its_predictions(tab, without_stills, of_two_sliders):
    run, family = of_two_sliders
    tab.show(family)
    shift, width = tab.driver.find_elements("class name", "parameter")
    tab["#time"].send_keys(Keys.END)
    shift.send_keys(Keys.END)
    assert Select(tab["#run"]).first_selected_option.text == "3"
    np.testing.assert_allclose(tab.on_nodes("data", (9, 24)), run(0.5, 0.05)[-1], atol=0.02)
    shift.send_keys(*[Keys.LEFT] * 8)
    width.send_keys(*[Keys.RIGHT] * 8)
    assert [own.get_attribute("aria-valuetext") for own in (shift, width)] == ["0.425", "0.0625"]
    expected = family.predict({"shift": 0.425, "width": 0.0625})[-1]
    np.testing.assert_allclose(tab.on_nodes("ftr", (9, 24)), expected, atol=0.02)


@pytest.fixture(scope="module")
def of_varying_states():
    def run(height):
        t, y, x = np.ix_(np.linspace(0, 1, 8), np.linspace(0, 1, 9), np.linspace(0, 1, 40))
        values = height * (1 + t + x) * (1 + np.tanh((x - 0.2 - 0.5 * t - 0.1 * y) / 0.03))
        return xr.DataArray(values, {"time": t.ravel(), "y": y.ravel(), "x": x.ravel()})

    heights = {"height": [1, 2, 3]}
    return run, ftr.fit_parametric([*map(run, [1, 2, 3])], heights, rank=5, method="general")


def test_a_prediction_between_states_that_vary(tab, without_stills, of_varying_states):
    run, family = of_varying_states
    assert "varying" in family.attrs["kind"]
    tab.show(family)
    tab["#time"].send_keys(Keys.END)
    tab.driver.find_element("class name", "parameter").send_keys(*[Keys.RIGHT] * 8)
    expected = family.predict({"height": 1.5})[-1] / float(run(3).max())
    np.testing.assert_allclose(tab.on_nodes("ftr", (9, 40)), expected, atol=0.02)


def test_a_prediction_by_transport(chromium_tab, without_stills):
    runs = [rings(np.linspace(0, 1, 4), (20, 24), width) for width in (0.03, 0.04, 0.05)]
    family = ftr.fit_parametric(runs, {"width": [3, 4, 5]}, rank=9, method="transport")
    (tab := chromium_tab).show(family)
    tab["#time"].send_keys(Keys.END, Keys.LEFT)
    tab.driver.find_element("class name", "parameter").send_keys(*[Keys.RIGHT] * 8)
    low, high = family.attrs["data_range"]
    expected = (family.predict({"width": 3.5})[-2] - low) / (high - low)
    np.testing.assert_allclose(tab.on_nodes("ftr", (20, 24)), expected, atol=0.02)


@pytest.mark.parametrize("version", [1, 2])
def test_a_model_with_no_film_moves_through_its_stills(version, tab, without_stills):
    tab.show(ftr.load(Path(__file__).parents[1] / "data" / f"format_{version}.zarr"))
    before = tab.picture("data")
    tab["#time"].send_keys(Keys.HOME)
    assert tab.picture("data") != before


def test_a_line_is_drawn_as_a_curve(tab, without_stills):
    tab.show(ftr.fit(cases.advection_1d(60, 20)["q"], rank=2, method="distance"))
    before = tab.picture("pod")
    tab["#time"].send_keys(Keys.LEFT)
    assert tab.picture("pod") != before and tab["#extent"].text == "x from 0 to 1 runs across"
