"""A new form needs a class, a place in `FORMS`, and an estimator. Variables may differ in form."""

from dataclasses import dataclass

import numpy as np
import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.fitting import pipeline
from ftr_dask.fitting.selection.candidates import Candidate
from ftr_dask.fitting.training import Iterate
from ftr_dask.form.base import ALL_MODES, Block, Form
from ftr_dask.form.registry import FORMS
from ftr_dask.model.interpolation import reconstruction
from ftr_dask.rom.assembly import Part
from tests.helpers import blob, error, truncated


@dataclass(frozen=True)
class Exponential(Form):
    phi: Block = ALL_MODES
    name = "exponential"

    def values(self, a, modes):
        return np.exp(self.level_set(a, modes))

    def level_set(self, a, modes):
        return self.phi.field(a, modes)

    def jacobian(self, a, modes):
        return self.phi.jacobian(modes, self.values(a, modes))


@dataclass(frozen=True)
class ExponentialOfTheLevelSet:
    def fit(self, data, rank):
        yield Iterate([Part(Exponential(), {"phi": data.truncated_svd(-1, rank)})])


def exponent(times):
    """Of a pulse that moves; it has rank 3."""
    t, x = xr.DataArray(times, {"time": times}), xr.DataArray(np.linspace(0, 1, 80), dims="x")
    return -30 * (t - x) ** 2


def test_it_is_stored_and_reconstructs_transforms_and_states_its_errors(tmp_path, monkeypatch):
    phi, others = exponent(np.linspace(0, 1, 15)), np.array([0.123, 0.77])
    q, unseen = np.exp(phi).rename("q"), np.exp(exponent(others))
    estimator = ExponentialOfTheLevelSet()
    monkeypatch.setattr(pipeline, "select_estimators", lambda p, _: [[Candidate(p, estimator)]])
    with monkeypatch.context() as patch:
        patch.setitem(FORMS, "exponential", Exponential)
        model = ftr.fit(q, rank=3, method="distance", level_set=phi, store=tmp_path / "m.zarr")
    assert error(model.reconstruct(), q) < 1e-10
    assert error(model.reconstruct(times=others), unseen) < 1e-10
    assert error(model.inverse_transform(model.transform(unseen)), unseen) < 1e-10
    expected = [error(np.exp(truncated(phi, rank)), q) for rank in (1, 2, 3)]
    np.testing.assert_allclose(model.errors["ftr"], expected, atol=1e-10)
    with pytest.raises(ftr.InputError, match="the form 'exponential'"):
        ftr.load(tmp_path / "m.zarr")


def test_two_forms_share_a_store_and_predict_before_they_are_written(monkeypatch):
    front = blob(21, 24, 28)
    data = xr.Dataset({"front": front, "wave": 0 * front + np.sin(3 * front.x - 2 * front.time)})
    seen, unseen = data.drop_isel(time=[7, 12]), data.isel(time=[7, 12])
    unwritten, write = {}, pipeline.write_model

    def predict_then_write(rom, place):
        assert rom.location is None
        expansion = reconstruction(rom, None, unseen["time"].values)
        unwritten.update(expansion.field(rom).compute())
        write(rom, place)

    monkeypatch.setattr(pipeline, "write_model", predict_then_write)
    model = ftr.fit(seen, rank=6, method="general")
    forms = {name: own["form"] for name, own in model.attrs["variables"].items()}
    assert forms["wave"] == "linear" != forms["front"]
    for name, stored in model.reconstruct(times=unseen["time"]).items():
        assert error(unwritten[name], unseen[name]) < 0.02
        np.testing.assert_allclose(unwritten[name], stored, atol=1e-6)
