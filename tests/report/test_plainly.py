"""The page against `predict`, on a phone, and its marks and scales, in Chromium."""

import numpy as np
import pytest
import xarray as xr
from scipy.stats import qmc
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import Select

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.report import write_report
from tests.helpers import blob
from tests.meshes import blocks, write_xdmf
from tests.report.conftest import PIXELS

pytestmark = pytest.mark.slow

X, T = np.linspace(0, 1, 20), np.linspace(0, 1, 5)
TOO_WIDE = """return [...document.querySelectorAll("body *")].filter(own => {
  const box = own.getBoundingClientRect(), outer = own.parentElement.getBoundingClientRect();
  const isBlock = getComputedStyle(own).display !== "inline" && own.clientWidth;
  const scrolls = isBlock && own.scrollWidth > own.clientWidth + 1;
  return box.width && (box.right > Math.min(outer.right, 390) + 1 || scrolls);
}).map(own => own.outerHTML.slice(0, 80));"""


def disc(speed, size, place):
    gap = np.hypot(X - place, X[:, None] - 0.5) - size - speed * T[:, None, None]
    return xr.DataArray((1 - np.tanh(gap / 0.07)) / 2, {"time": T, "y": X, "x": X}, name="q")


def three_parameters(shift, count):
    values = qmc.scale(qmc.LatinHypercube(3, seed=1).random(count), [0.1, 0.1, 0], [0.2, 0.15, 1])
    runs = [disc(speed, size, 0.5 + shift * (place - 0.5)) for speed, size, place in values]
    parameters = dict(zip(("burning_speed", "size", "place"), values.T))
    return ftr.fit_parametric(runs, parameters, rank=5, method="refined", sweeps=4)


@pytest.fixture(scope="module")
def families():
    return {"plain": three_parameters(0.02, 14), "centred": three_parameters(0.4, 7)}


@pytest.mark.parametrize("kind", ["plain", "centred"])
def test_any_position_of_three_sliders_shows_what_predict_gives(
    kind, families, chromium_tab, without_stills
):
    family, rng = families[kind], np.random.default_rng(0)
    assert ("centres" in family.attrs["family"]) == (kind == "centred")
    (tab := chromium_tab).show(family)
    runs, (low, high) = np.transpose([*family.parameters.values()]), family.attrs["data_range"]
    for _ in range(4):
        for slider in tab.all(".parameter"):
            slider.send_keys(
                Keys.HOME, *[Keys.RIGHT] * rng.integers(int(slider.get_property("max")) + 1)
            )
        tab["#time"].send_keys(Keys.HOME, *[Keys.RIGHT] * (step := rng.integers(len(T))))
        values = np.array(tab.texts(".parameter + output"), float)
        expected = family.predict(dict(zip(family.parameters, values)))[step]
        np.testing.assert_allclose(
            tab.on_nodes("ftr", (20, 20)), (expected - low) / (high - low), atol=0.015
        )
        scaled = [
            np.log if scale == "log" else np.array
            for scale in family.attrs["family"]["scales"].values()
        ]
        gaps = [
            (f(own) - f(value)) / np.ptp(f(own)) for f, own, value in zip(scaled, runs.T, values)
        ]
        assert (
            f"The nearest run is {np.linalg.norm(gaps, axis=0).argmin() + 1}," in tab["#shown"].text
        )


def test_nothing_is_wider_than_its_box_on_a_phone(families, chromium_tab):
    phone = {"width": 390, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    (tab := chromium_tab).driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    for model in (families["plain"], ftr.learn([disc(0.2, 0.15, 0.4), disc(0.2, 0.2, 0.5)])):
        write_report(model, tab.path, overwrite=True)
        tab.driver.get(tab.path.as_uri())
        for summary in tab.all("summary"):
            summary.click()
        assert tab.driver.execute_script(TOO_WIDE) == []
        assert all(
            own.get_property("naturalWidth") < 2 * own.rect["width"] for own in tab.all("img")
        )


def test_a_good_model_has_no_warning_and_its_colour_bar_follows_the_own_scale(
    blob_model, chromium_tab, without_stills
):
    (tab := chromium_tab).show(blob_model)
    assert not tab.all(".warning") and tab[".verdict"].text.startswith("Expect about")
    shared = tab.texts("#signed span")
    tab["#magnify"].click()
    assert tab.texts("#pod_signed span") == shared
    largest = float(abs(blob_model.reconstruct() - blob()).max())
    assert float(tab.texts("#signed span")[1]) == pytest.approx(largest, rel=0.01)


@pytest.mark.parametrize("domain", ["grid", "mesh"])
def test_the_worst_point_is_marked_in_3d(domain, chromium_tab, without_stills, tmp_path):
    if domain == "grid":
        q = cases.merging_spheres(16, 12, 0.1)["q"].load()
        q[5, 2, 13, 1] = 1 - q[5, 2, 13, 1]
    else:
        q = ftr.open_snapshots(write_xdmf(tmp_path, blocks(9, 9, 9), "cell")).load()
        q[3, 16] = q.min() + q.max() - q[3, 16]
    (tab := chromium_tab).show(ftr.fit(q, rank=3, method="distance"))
    tab["#edges"].is_displayed() and tab["#edges"].click()
    tab["#magnify"].click()
    tab["#worst"].click()
    canvas, mark = tab["#ftr_error"].rect, tab["#ftr_error + .mark"].rect
    across = (mark["x"] + mark["width"] / 2 - canvas["x"]) / canvas["width"]
    up = 1 - (mark["y"] + mark["height"] / 2 - canvas["y"]) / canvas["height"]
    (colour,) = tab.driver.execute_script(PIXELS, "ftr_error", [[across, up]])
    assert tab["#ftr_error + .mark"].is_displayed() and max(colour) < 110  # an end of the scale
    Select(tab["#plane"]).select_by_index(0)
    assert not tab["#ftr_error + .mark"].is_displayed()


def test_a_mask_is_hatched(chromium_tab, without_stills):
    (tab := chromium_tab).show(ftr.fit(blob().where(blob().x > 0.3), rank=3, method="distance"))
    places = [[x, 0.5] for x in np.linspace(0.01, 0.2, 40).tolist()]
    for panel in ("data", "ftr_error"):
        assert len({*map(tuple, tab.driver.execute_script(PIXELS, panel, places))}) == 2
