"""A form that the package does not know needs a class, a place in `FORMS`, and steps to fit it."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.fitting.fitted import Fitted
from ftr_dask.fitting.ingest import ingest
from ftr_dask.fitting.jobs.job import Destination, Own, prepare
from ftr_dask.fitting.jobs.workspace import execute
from ftr_dask.fitting.level_set import find_level_set
from ftr_dask.fitting.measure import measure_linear
from ftr_dask.fitting.publish import publish
from ftr_dask.fitting.truncate import Problem
from ftr_dask.form.registry import FORMS
from ftr_dask.settings import FitSettings
from tests.helpers import error, truncated


@dataclass
class Exponential:
    scale: float
    name = "exponential"

    def values(self, a, modes):
        return self.scale * np.exp(self.level_set(a, modes))

    def level_set(self, a, modes):
        return a @ modes

    def jacobian(self, a, modes):
        return (self.values(a, modes) * modes).T

    def arrays(self):
        return xr.Dataset({"scale": self.scale})

    @classmethod
    def from_arrays(cls, arrays):
        return cls(float(arrays["scale"]))


def exponent(times):
    """Of a pulse that moves; it has rank 3."""
    t, x = xr.DataArray(times, {"time": times}), xr.DataArray(np.linspace(0, 1, 80), dims="x")
    return -30 * (t - x) ** 2


def steps(work):
    snapshots = ingest(work)
    problem = Problem(snapshots, find_level_set(snapshots), [])
    svd = problem.truncated(3)
    outcomes = problem.outcomes("pulse", svd.factors(), [Exponential(5.0)])
    fitted = Fitted(svd.factors(), outcomes, None, svd)
    publish(fitted, snapshots, measure_linear(fitted, snapshots))


def test_it_is_stored_and_reconstructs_transforms_and_states_its_errors(tmp_path, request):
    phi, others = exponent(np.linspace(0, 1, 15)), np.array([0.123, 0.77])
    q, unseen = (5 * np.exp(phi)).rename("q"), 5 * np.exp(exponent(others))
    job = prepare(q, FitSettings(rank=3), Destination(tmp_path / "m.zarr"), Own(level_set=phi))
    execute(job, steps)
    with pytest.raises(ftr.InputError, match="the form 'exponential'"):
        ftr.load(tmp_path / "m.zarr").reconstruct()

    FORMS.append(Exponential)
    request.addfinalizer(FORMS.pop)
    model = ftr.load(tmp_path / "m.zarr")
    assert error(model.reconstruct(), q) < 1e-10
    assert error(model.reconstruct(times=others), unseen) < 1e-10
    assert error(model.inverse_transform(model.transform(unseen)), unseen) < 1e-10
    expected = [error(5 * np.exp(truncated(phi, rank)), q) for rank in (1, 2, 3)]
    np.testing.assert_allclose(model.errors["ftr"], expected, atol=1e-10)
