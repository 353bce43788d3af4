"""The report in headless Chromium, and in Firefox where that is installed."""

import base64
import io
import os
import shutil
from unittest import mock

import matplotlib
import numpy as np
import pytest
from PIL import Image
from selenium import webdriver
from selenium.webdriver.support.ui import WebDriverWait

from ftr_dask.model.plots import curves, fields
from ftr_dask.report import charts, page, write_report
from tests.report.firefox import firefox

FLAGS = ["headless", "disable-gpu", "no-first-run", "disable-background-networking"]
FLAGS += ["disable-component-update", "disable-sync", "window-size=1200,1000"]
CURVES = ["errors", "error_in_time", "value_range", "front", "singular_values", "coefficients"]
FIELD = matplotlib.colormaps["cividis"](np.linspace(0, 1, 256), bytes=True)[:, :3].astype(int)
PIXELS = """const [id, places] = arguments, canvas = document.getElementById(id);
const {width, height} = canvas, copy = new OffscreenCanvas(width, height).getContext("2d");
copy.drawImage(canvas, 0, 0);
const all = copy.getImageData(0, 0, width, height).data;
return places.map(([x, y]) => 4 * (Math.floor((1 - y) * height) * width + Math.floor(x * width)))
             .map(k => [...all.subarray(k, k + 3)]);"""


class Page:
    def __init__(self, driver, path):
        self.driver, self.path = driver, path

    def __getitem__(self, name):
        return self.driver.find_element("css selector", name)

    def show(self, model):
        write_report(model, self.path, overwrite=True)
        self.driver.get(self.path.as_uri())
        WebDriverWait(self.driver, 30, 0.05).until(lambda _: self["#player"].is_displayed())

    def all(self, name):
        return self.driver.find_elements("css selector", name)

    def texts(self, name):
        """Of those that are shown."""
        return [text for found in self.all(name) if (text := found.text)]

    def picture(self, panel):
        return self.driver.execute_script("return arguments[0].toDataURL()", self[f"#{panel}"])

    def shares(self, panel, places):
        """Read back from the colours: 0 to 1 over the data's range."""
        colours = np.array(self.driver.execute_script(PIXELS, panel, places.tolist()))
        return abs(colours[:, None] - FIELD).sum(-1).argmin(1) / 255

    def on_nodes(self, panel, shape):
        y, x = np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing="ij")
        return self.shares(panel, np.stack([x, y], -1).reshape(-1, 2)).reshape(shape)


@pytest.fixture(scope="module")
def chromium():
    browser, program = shutil.which("chromium"), shutil.which("chromedriver")
    if not (browser and program):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            "install chromium and chromium-driver"
        )
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    for flag in FLAGS + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(program)) as running:
        yield running


@pytest.fixture(scope="module")
def gecko(tmp_path_factory):
    if not (program := shutil.which("firefox-esr")):
        pytest.skip("install firefox-esr")
    with firefox(program, tmp_path_factory.mktemp("profile")) as running:
        yield running


@pytest.fixture
def chromium_tab(chromium, tmp_path):
    yield Page(chromium, tmp_path / "report.html")
    chromium.execute_cdp_cmd("Emulation.clearDeviceMetricsOverride", {})
    assert chromium.get_log("browser") == []


@pytest.fixture(params=["chromium", "firefox"])
def tab(request, tmp_path):
    if request.param == "chromium":
        return request.getfixturevalue("chromium_tab")
    return Page(request.getfixturevalue("gecko"), tmp_path / "report.html")


@pytest.fixture
def without_stills(monkeypatch):
    """They take most of a report's time."""
    Image.new("L", (1, 1)).save(dot := io.BytesIO(), "png")
    monkeypatch.setattr(charts, "png", lambda figure: base64.b64encode(dot.getvalue()).decode())
    real = page._contents

    def contents(stored):
        stills = dict.fromkeys(("snapshots", "last_snapshot", "modes"), mock.DEFAULT)
        with (
            mock.patch.multiple(curves, **dict.fromkeys(CURVES, mock.DEFAULT)),
            mock.patch.multiple(fields, **stills),
        ):
            return real(stored)

    monkeypatch.setattr(page, "_contents", contents)
