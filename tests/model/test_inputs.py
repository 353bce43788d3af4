"""What a user hands to a model: by coordinates, in declared units, and without fill values."""

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.field.units import conversion
from tests.domains import CASES, EARTH, TIMES, metres
from tests.helpers import ftr_here

SPEEDS = [2, 3, 4, 5, 6]


def flame(speed):
    x, t = np.linspace(0, 100, 81), np.linspace(0, 10, 9)
    coords = {"time": ("time", t, {"units": "s"}), "x": ("x", x, {"units": "mm"})}
    values = 1050 - 750 * np.tanh((x - 10 - speed * t[:, None]) / 4)
    return xr.DataArray(values, coords, name="T", attrs={"units": "K"})


@pytest.fixture(scope="module")
def family():
    return ftr.fit_parametric([*map(flame, SPEEDS)], {"speed": SPEEDS}, rank=3)


@pytest.fixture(scope="module")
def model():
    return ftr.fit(flame(4), rank=3)


def thermocouples(dim="probe"):
    seen = flame(4.5).sel(x=[20, 30, 40]).rename(x=dim).drop_vars(dim)
    return seen.assign_coords(x=(dim, [20.0, 30, 40], {"units": "mm"}))


@pytest.mark.parametrize(
    ("given", "wanted", "value"),
    [
        ("km h-1", "m/s", 1 / 3.6),
        ("degrees_C", "K", 274.15),
        ("Hours", "min", 60),
        ("g cm-3", "kg m-3", 1000),
        ("%", "1", 0.01),
        ("furlongs per blink", "furlongs per blink", 1),
        (None, "m", 1),
    ],
)
def test_units_as_files_spell_them(given, wanted, value):
    assert conversion(given, wanted, "It")(1) == pytest.approx(value)


@pytest.mark.parametrize("given", ["kg", "blinks", "m**9**9**9", "m (", "days since 1900-1-1"])
def test_other_units_are_refused(given):
    with pytest.raises(ftr.InputError, match="cannot be converted to 's'"):
        conversion(given, "s", "It")


SAID_OTHERWISE = {
    "minutes": lambda q: q.assign_coords(time=("time", q.time.values / 60, {"units": "min"})),
    "durations": lambda q: q.assign_coords(time=pd.to_timedelta(q.time.values, "s")),
    "cm": lambda q: q.assign_coords(x=("probe", q.x.values / 10, {"units": "cm"})),
    "Celsius": lambda q: (q - 273.15).assign_attrs(units="degC"),
    "stations": lambda q: q.rename(probe="station"),
    "one probe": lambda q: q.isel(probe=1),
    "a fill value": lambda q: q.where(q.time != 5, -999).assign_attrs(missing_value=-999),
}


@pytest.mark.parametrize("way", SAID_OTHERWISE)
def test_observations_however_they_are_said(family, way):
    found = family.calibrate(SAID_OTHERWISE[way](thermocouples()), noise=20)
    assert found.best["speed"] == pytest.approx(4.5, abs=0.03)


def test_a_table_of_probes_carries_its_units_to_the_calibration(family, tmp_path):
    family.save(tmp_path / "f.zarr")
    (tmp_path / "points.csv").write_text("x,x_units\n2,cm\n3,cm\n")
    words = "predict f.zarr --at speed=4.5 --probes points.csv -o seen.csv"
    assert ftr_here(*words.split(), cwd=tmp_path).returncode == 0
    table = pd.read_csv(tmp_path / "seen.csv")
    assert set(table["x"]) == {20, 30} and set(table["T_units"]) == {"K"}
    table.assign(time=1000 * table.time, time_units="ms").to_csv(tmp_path / "ms.csv", index=False)
    done = ftr_here("calibrate", "f.zarr", "ms.csv", "--noise", "20", cwd=tmp_path)
    assert "4.5" in done.stdout or "4.49" in done.stdout, done.stderr


def test_mistakes_in_a_calibration(family):
    seen = thermocouples()
    with pytest.raises(ftr.InputError, match="noise names 'Q'"):
        family.calibrate(seen, {"T": 5, "Q": 1})
    with pytest.raises(ftr.InputError, match="'Pa', which cannot be converted to 'K'"):
        family.calibrate(seen.assign_attrs(units="Pa"), 5)
    found = family.calibrate(seen, 1e-300)
    assert found.best["speed"] == pytest.approx(4.5, abs=0.03)
    with pytest.raises(ftr.InputError, match="between 0 and 1"):
        found.intervals(90)


def test_quantities_of_pint_serve_as_points_and_times(model):
    units = pint.UnitRegistry()
    found = model.probe({"x": np.array([3.0]) * units.cm}, np.array([4500.0]) * units.ms)
    xr.testing.assert_allclose(found, model.probe({"x": [30]}, [4.5]))


def test_snapshots_in_any_order_of_their_points(model):
    q = flame(4)
    shuffled = q.isel(x=np.random.default_rng(0).permutation(81))
    np.testing.assert_allclose(model.transform(shuffled), model.transform(q))


def test_longitudes_in_another_turn():
    q = CASES["dateline"].run()
    model, turned = ftr.pod(q, rank=7), q.assign_coords(lon=q.lon % 360).sortby("lon")
    np.testing.assert_allclose(model.transform(turned), model.coefficients, atol=1e-9)
    seen = model.probe({"lon": [-179.3, 180.7, 179.3], "lat": 47})
    np.testing.assert_allclose(seen, seen[:, [0, 0, 0]])
    with pytest.raises(ftr.InputError, match="outside"):
        model.probe({"lon": [0], "lat": 40})


def test_a_curvilinear_grid_is_probed_by_its_positions_or_its_indices():
    q = CASES["over the pole"].run()
    model, site = ftr.pod(q, rank=7), q[:, 14, 7]
    for points in ({"lon": site.lon, "lat": site.lat}, {"j": 14, "i": 7}):
        np.testing.assert_allclose(model.probe(points)[:, 0], site, atol=1e-5)
    with pytest.raises(ftr.InputError, match="other values of"):
        model.transform(q.assign_coords(lat=q.lat - 5))


def test_runs_in_other_units_join_a_family(family):
    runs = [*map(flame, SPEEDS)]
    runs[2] = (runs[2] - 273.15).assign_attrs(units="degC")
    runs[2] = runs[2].assign_coords(x=("x", runs[2].x.values / 1000, {"units": "m"}))
    found = ftr.fit_parametric(runs, {"speed": SPEEDS}, rank=3).predict({"speed": 4.5})
    np.testing.assert_allclose(found, family.predict({"speed": 4.5}), atol=2)


def test_a_velocity_goes_by_its_coordinates_and_units():
    x, time = metres("x", np.linspace(0, 1, 120)), ("time", np.linspace(0, 1, 21), {"units": "s"})
    q = np.tanh((x * np.exp(-xr.Dataset(coords={"time": time}).time) - 0.3) / 0.03).T
    u = (100 * x[::-1]).assign_attrs(units="cm s-1")
    equation = ftr.ReactionAdvectionDiffusion(velocity={"x": u})
    assert (
        abs(ftr.fit(q.drop_attrs(deep=False), rank=3).simulate(equation, q.time) - q).max() < 0.05
    )


@pytest.mark.parametrize("name", ["r-z", "polar cap"])
def test_diffusion_follows_the_geometry(name):
    """A front whose reaction balances its diffusion D moves at D times its curvature."""
    case, width = CASES[name], 0.05
    model = ftr.fit(case.run(0.2, 48, 2 * width), rank=3, method="refined")
    diffusivity = 0.01 * case.scale**2

    def balancing(q):
        return -0.01 / width**2 * q * (1 - q) * (1 - 2 * q)

    equation = ftr.ReactionAdvectionDiffusion(diffusivity, reaction=balancing)
    start = case.run(0.2, 48, 2 * width)[2]
    volumes = ftr.front_quantities(model.simulate(equation, TIMES[:3], start), 0.5)
    r = case.scale * (0.2 + 0.2 * TIMES[2])
    curvature = 2 / r if name == "r-z" else 1 / (EARTH * np.tan(r / EARTH))
    assert float(volumes["speed"][0]) == pytest.approx(-diffusivity * curvature, rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"velocity": lambda t, at: (at["x"],)}, "by dimension"),
        ({"velocity": lambda t, at: {"x": np.ones((3, 3))}}, "one for each"),
        ({"velocity": {"x": "fast"}}, "a number or an array"),
        ({"reaction": lambda q: None}, "returned None"),
        ({"diffusivity": None}, "one number"),
    ],
)
def test_mistakes_in_an_equation(model, options, message):
    with pytest.raises(ftr.InputError, match=message):
        model.simulate(ftr.ReactionAdvectionDiffusion(**options), [0, 1])


def test_a_spacing_keeps_the_period():
    t, x = np.linspace(0, 1, 31), np.arange(100) / 100
    q = xr.DataArray(np.tanh((abs((x - t[:, None]) % 1 - 0.5) - 0.15) / 0.04), {"time": t, "x": x})
    model = ftr.fit(q, rank=6, periodic=["x"], spacing=10.0)
    found = model.simulate(ftr.ReactionAdvectionDiffusion(velocity={"x": 1000}), t)
    assert abs(found - q).max() < 0.1
    np.testing.assert_allclose(model.probe({"x": [0.999]}), model.probe({"x": [-0.001]}))


def test_a_spark_is_centred_across_a_seam_and_with_any_spacing():
    x = np.arange(32) / 32

    def spark(at):
        gap = (
            np.hypot((x - at + 0.5) % 1 - 0.5, x[:, None] - 0.5) - 0.08 - 0.1 * TIMES[:, None, None]
        )
        return xr.DataArray(np.tanh(gap / 0.03), {"time": TIMES, "y": x, "x": x})

    places = [0.75, 0.92, 1.08, 1.25]
    family = ftr.fit_parametric(
        [*map(spark, places)], {"at": places}, rank=4, periodic="x", spacing=30
    )
    assert float(((family.predict({"at": 0.98}) - spark(0.98)) ** 2).mean()) ** 0.5 < 0.02
