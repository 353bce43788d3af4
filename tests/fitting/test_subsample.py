"""Large fields are refined on a share of their points first. Here small ones are taken as large."""

from dataclasses import replace

import dask
import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.fitting import problem
from ftr_dask.fitting.jobs import plan
from ftr_dask.fitting.lowrank import subsample
from ftr_dask.fitting.solver import passes
from ftr_dask.messages import log
from tests.helpers import blob, during, error, from_reference, truncated

pytestmark = pytest.mark.slow


def large():
    return blob(20, 96, 120).astype("f4")


@pytest.fixture(scope="module")
def on_all_points():
    return float(ftr.fit(large(), rank=4, sweeps=10).errors["ftr"][-1])


@pytest.fixture
def subsampled(monkeypatch, small_chunks):
    small_chunks(2**17)
    monkeypatch.setattr(plan, "_SUBSAMPLE_POINTS", 1400)
    monkeypatch.setattr(plan, "_SUBSAMPLE_GRID", 0)
    monkeypatch.setattr(plan, "_SUBSAMPLE_VALUES", 0)


def test_it_is_as_good_and_the_same_on_any_cluster(on_all_points, subsampled, cluster):
    alone = ftr.fit(large(), rank=4, sweeps=10)
    assert len(alone.attrs["sweep_errors"]) < 10
    assert error(alone.reconstruct(), large()) == pytest.approx(
        float(alone.errors["ftr"][-1]), rel=1e-3
    )
    assert alone.errors["ftr"][-1] < 1.2 * on_all_points
    with cluster.get_client():
        shared = ftr.fit(large(), rank=4, sweeps=10)
    np.testing.assert_array_equal(shared.modes, alone.modes)


@pytest.mark.parametrize(
    "stage", ["Sampling points", "Choosing", "Refining a sample", "Cross-validating"]
)
def test_it_resumes(stage, subsampled, tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    options = {"rank": 3, "sweeps": 3, "store": tmp_path / "m.zarr"}
    with (
        during(stage, interrupt),
        pytest.raises(KeyboardInterrupt),
        dask.config.set(scheduler="sync"),
    ):
        ftr.fit(large(), **options)
    resumed = ftr.fit(large(), **options)
    np.testing.assert_array_equal(resumed.modes, ftr.fit(large(), rank=3, sweeps=3).modes)


def test_with_a_mask_weights_and_a_second_variable(subsampled):
    q = large()
    inside, weights = (q["x"] > 0.1) | (q["y"] > 0.3), (1 + q["x"]) * (1 + q["y"])
    data = xr.Dataset({"q": q, "heat": 300 + 900 * q**2}).where(inside)
    model = ftr.fit(data, rank=4, sweeps=10, weights=weights)
    found, roots = model.reconstruct(), np.sqrt(weights)
    for name in data:
        stated = model.errors.sel(variable=name).isel(rank=-1)
        zero = from_reference(data[name])
        assert error((found[name] - zero) * roots, (data[name] - zero) * roots) == pytest.approx(
            float(stated["ftr"]), rel=1e-3
        )
        assert stated["ftr"] < stated["pod"] / 10


def test_tol_is_met_and_no_rank_is_wasted(subsampled):
    errors = [float(ftr.fit(large(), rank=n, sweeps=10).errors["ftr"][-1]) for n in (2, 3)]
    model = ftr.fit(large(), tol=(tol := np.sqrt(np.prod(errors))), sweeps=10)
    assert model.rank == 3 and error(model.reconstruct(), large()) <= tol


def test_a_field_with_no_front_is_no_worse_than_pod(subsampled):
    q = large()
    q = q.copy(data=np.sin(9 * q["time"] * q["y"] - 7 * q["x"]).transpose(*q.dims).astype("f4"))
    found = ftr.fit(q, rank=3, sweeps=3).reconstruct()
    assert error(found, q) <= error(truncated(q, 3), q) * (1 + 1e-5)


def test_the_sample_seeks_the_front_and_still_stands_for_all_points(subsampled, monkeypatch):
    drawn, draw = [], subsample._drawn

    def recorded(matrices, how, *rest):
        found = draw(matrices, how, *rest)
        drawn.extend([found] * (how.count == 1400))
        return found

    monkeypatch.setattr(subsample, "_drawn", recorded)
    ftr.fit(q := large(), rank=4, sweeps=1)
    weights, values, _ = (np.concatenate(parts, -1) for parts in zip(*drawn))
    assert len(weights) == pytest.approx(1400, rel=0.15)
    assert weights.sum() == pytest.approx(q[0].size, rel=0.15)
    whole = q.var("time").mean().item()
    assert np.average(values.var(0), weights=weights) == pytest.approx(whole, rel=0.15)
    assert values.var(0).mean() > 1.2 * whole


def test_on_few_points_a_sample_finds_the_rank_that_all_points_do(monkeypatch):
    sampled = ftr.fit(large(), tol=3e-3, sweeps=10)
    monkeypatch.setattr(plan, "_VALIDATION_POINTS", large()[0].size)
    assert sampled.rank == ftr.fit(large(), tol=3e-3, sweeps=10).rank
    assert error(sampled.reconstruct(), large()) <= 3e-3


@pytest.mark.parametrize("threshold", [None, 1e-9])
def test_rounding_the_scratch_of_a_large_fit_changes_next_to_nothing(threshold, monkeypatch):
    q, options = large() ** 8, {"rank": 4, "method": "distance", "threshold": threshold}
    exact = ftr.fit(q, **options)
    monkeypatch.setattr(plan, "_EXACT_BYTES", 0)
    rounded = ftr.fit(q, **options)
    assert (rounded.modes != exact.modes).any()
    xr.testing.assert_allclose(rounded.errors, exact.errors, rtol=1e-3)
    assert error(rounded.reconstruct(), q) == pytest.approx(
        float(rounded.errors["ftr"][-1]), rel=1e-4
    )


def test_it_is_as_good_where_a_mask_empties_most_slabs(request):
    q = large().where(lambda q: abs(q["y"] - q["y"].mean()) < np.ptp(q["y"].values) / 12)
    plain = ftr.fit(q, rank=3, sweeps=10).errors["ftr"][-1]
    request.getfixturevalue("subsampled")
    model = ftr.fit(q, rank=3, sweeps=10)
    assert len(model.attrs["sweep_errors"]) < 10
    assert error(model.reconstruct(), q) < 1.2 * plain


def test_a_first_fit_says_nothing_of_changed_input(subsampled, caplog):
    with caplog.at_level("DEBUG", log.name):
        ftr.fit(large(), rank=3, sweeps=2)
    assert "Iteration 1" in caplog.text and "afresh" not in caplog.text


def test_a_rejected_iteration_over_all_points_is_not_tried_again(subsampled, monkeypatch):
    done, over_slabs = [], passes.over_slabs

    def ever_worse(*arguments):
        sums = over_slabs(*arguments)
        done.append(len(done))
        return replace(sums, costs=sums.costs * len(done) ** 4)

    monkeypatch.setattr(problem, "_NEAR_THE_SUBSAMPLE", 1e-9)
    monkeypatch.setattr(passes, "over_slabs", ever_worse)
    model = ftr.fit(large(), rank=3, sweeps=10)
    assert max(done) == len(model.attrs["sweep_errors"]) == 1
    assert error(model.reconstruct(), large()) == pytest.approx(
        float(model.errors["ftr"][-1]), rel=1e-3
    )
