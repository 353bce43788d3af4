"""A family's values at some probes, for many sets of parameters at once."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ftr_dask.engine.tasks import run
from ftr_dask.field.domains.locating import InGrid
from ftr_dask.form.base import Form
from ftr_dask.form.transport import Transport
from ftr_dask.model.expansion import motion_of
from ftr_dask.model.probing import Probes, modes_at
from ftr_dask.predict.centring import centre_at
from ftr_dask.predict.predictor import Predictor

_BATCH_VALUES = 2**21  # of the runs' coefficients, which then stay in the cache
_TABLE_STEPS, _MAX_ENTRIES = 128, 1024  # of centres, across their widest range and in all

_MAX_TABLE_VALUES = 2**27


@dataclass(frozen=True)
class Sampler:
    """Of the family that the `predictor` has, at the `probes` and at `times` as numbers."""

    predictor: Predictor
    probes: Probes
    times: np.ndarray

    @cached_property
    def _forms(self) -> list[Form]:
        return self.predictor.rom.forms

    @cached_property
    def _modes(self) -> np.ndarray:
        return self.probes.modes(self.predictor.rom.mode_array.data)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.array([each.place for each in self.predictor.runs])

    def at(self, places: np.ndarray) -> np.ndarray:
        """(variables, samples, times, probes), for `places` (samples, d) in the unit box."""
        return np.concatenate([*self.batches(places)], 1)

    def _transported(self, form: Transport, a: np.ndarray) -> np.ndarray:
        """(samples, times, probes), for the coefficients `a` (samples, times, n)."""
        motion = motion_of(self.predictor.rom, form, a.reshape(-1, a.shape[-1]))
        return self.probes.of_motion(motion).reshape(*a.shape[:2], -1)

    def batches(self, places: np.ndarray) -> Iterator[np.ndarray]:
        """The parts of `at`, for a few samples at a time."""
        runs, scheme, modes = self.predictor.runs, self.predictor.plan.scheme, self._modes
        times = self.predictor.with_knots(self.times)
        step = max(_BATCH_VALUES // (len(times) * len(modes) * max(len(runs), modes.shape[1])), 1)
        for start in range(0, len(places), step):
            own = places[start : start + step]
            found = self.predictor.coefficients(own, times)
            if scheme.is_centred:  # each mode's whole term stands for a mode, with a factor of 1
                terms = found.transpose(3, 0, 1, 2) @ self._moved(own, len(places))
                a, basis = np.ones((1, len(modes))), terms.reshape(len(modes), -1)
            else:
                a, basis = found.reshape(-1, len(modes)), modes
            fields = []
            for k, form in enumerate(self._forms):
                if isinstance(form, Transport):
                    fields.append(self._transported(form, found[:, times.searchsorted(self.times)]))
                else:
                    every = form.values(a, basis).reshape(len(own), len(times), -1)
                    fields.append(self.predictor.without_retreat(k, every, self.times))
            yield np.array(fields)

    def _moved(self, places: np.ndarray, count: int) -> np.ndarray:
        """(n, samples, runs, probes). For a `count` of many samples, it comes from a table."""
        assert self.predictor.centres is not None
        centres = centre_at(self._places, self.predictor.centres, places)
        is_too_large = _MAX_ENTRIES * self._modes.size * len(self._places) > _MAX_TABLE_VALUES
        if is_too_large or (count <= _TABLE_STEPS and "_table" not in vars(self)):
            return np.moveaxis(self._about(centres), 0, 1)
        lattice, table = self._table
        points, shares = lattice.stencil(centres)
        return np.einsum("sc,scnrp->nsrp", shares, table[points])

    def _about(self, centres: np.ndarray) -> np.ndarray:
        """(centres, n, runs, probes)."""
        places = self.probes.places + (self.predictor.centres - centres[:, None])[:, :, None]
        whole = self.predictor.rom.mode_array.data
        moved = modes_at(whole, self.probes.locator, places.reshape(-1, places.shape[-1]))
        moved = np.moveaxis(moved.reshape(len(moved), *places.shape[:-1]), 0, 1)
        return np.where(np.isnan(moved), self._modes[:, None], moved)

    @cached_property
    def _table(self) -> tuple[InGrid, np.ndarray]:
        """Over all the centres that the parameters' box gives."""
        known = self.predictor.centres
        assert known is not None
        locator = self.probes.locator
        box = np.random.default_rng(0).integers(0, 3, (4096, self._places.shape[1])) / 2
        reached = np.vstack([known, centre_at(self._places, known, box)])
        sizes = np.ptp(reached, axis=0) / run("", lambda _: locator.cell_sizes(), 1)
        counts = _TABLE_STEPS * sizes / sizes.max()
        while np.prod(np.rint(counts) + 1) > _MAX_ENTRIES:
            counts *= 0.9
        axes = map(np.linspace, reached.min(0), reached.max(0), np.rint(counts).astype(int) + 1)
        lattice = InGrid({str(k): x for k, x in enumerate(axes)})
        entries = np.arange(int(np.prod(np.rint(counts) + 1)))
        return lattice, self._about(lattice.positions(entries))
