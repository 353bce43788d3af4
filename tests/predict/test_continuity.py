"""A prediction has no jumps, is each run at that run's parameters, and does not retreat."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ftr_dask as ftr
from ftr_dask.predict.schemes import SCHEMES, Run, predicted


def random_runs(seed, dimension):
    """They begin, pause and end at different times, and come differently far."""
    rng, runs = np.random.default_rng(seed), []
    for place in rng.random((rng.integers(dimension + 2, 12), dimension)):
        times = np.linspace(rng.choice([0, 0, 0.2]), rng.choice([0.6, 1, 1]), rng.integers(5, 9))
        progress = np.cumsum(rng.random(len(times)) * (rng.random(len(times)) < 0.8)) / 4
        runs.append(Run(place, times, progress, rng.normal(size=(len(times), 2))))
    return runs


@pytest.mark.parametrize("scheme", SCHEMES[::2])
@settings(max_examples=10)
@given(st.integers(0, 10**6), st.integers(1, 3))
def test_at_and_beside_a_run_the_prediction_is_that_run(scheme, seed, dimension):
    runs = random_runs(seed, dimension)
    for run in runs:
        found = predicted(runs, scheme, run.place + np.array([[0], [1e-11]]), run.times)
        np.testing.assert_allclose(found, [run.coefficients] * 2, atol=1e-3)


@pytest.mark.parametrize("scheme", SCHEMES[::2])
def test_the_largest_step_shrinks_with_the_step_in_the_parameters_or_in_time(scheme):
    runs = random_runs(1, 2)
    for axis in (0, 1):
        ends, jumps = np.array([(0.2, 0.25), (0.8, 0.95)]), []
        for count in (200, *[11] * 8):  # each round looks closer at the largest step of the last
            path = np.linspace(*ends, count)
            places = np.column_stack([path[:, 0], np.full(len(path), 0.5)])
            if axis:
                found = predicted(runs, scheme, np.array([0.5, 0.5]), path[:, 1])
            else:
                found = predicted(runs, scheme, places, np.linspace(0.2, 1, 5))
            steps = abs(np.diff(found, axis=0)).reshape(len(path) - 1, -1).max(1)
            ends, jumps = path[steps.argmax() :][:2], [*jumps, steps.max()]
        assert jumps[-1] < 1e-4 * jumps[0]


def test_a_front_that_only_advances_does_not_retreat():
    """One run's late spurt has a negative weight, where the others have come to rest."""
    t, x = np.linspace(0, 1, 12), np.linspace(0, 1, 80)

    def run(spurt):
        front = 0.2 + 0.6 * t.clip(max=0.4) + spurt * (t - 0.5).clip(0)
        return xr.DataArray((1 + np.tanh((front[:, None] - x) / 0.04)) / 2, {"time": t, "x": x})

    family = ftr.fit_parametric([*map(run, (0, 0, 0, 0.8))], {"k": [0, 1, 2, 3]}, rank=2)
    for k in (0.5, 1.5, 2.5, -0.5):
        q = family.predict({"k": k})
        assert (np.maximum.accumulate(q.values) - q.values).max() < 2e-3
        seen = family.probe({"k": k}, {"x": x[30:40]}, t[5:])
        np.testing.assert_allclose(seen[0], q[5:, 30:40], atol=1e-9)
    np.testing.assert_allclose(family.predict({"k": 3}), family.reconstruct()[-12:], atol=1e-9)
