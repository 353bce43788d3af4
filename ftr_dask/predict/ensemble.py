"""A family's whole snapshots for many sets of parameters, as one lazy array."""

import math
from dataclasses import dataclass

import dask.array as da
import numpy as np

from ftr_dask.engine.layout import CHUNK_VALUES
from ftr_dask.engine.tasks import array_name
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.domains.raster import Raster
from ftr_dask.form.transport import Transport
from ftr_dask.model.expansion import expanded
from ftr_dask.predict.centring import Mover, for_each_run
from ftr_dask.predict.predictor import Predictor
from ftr_dask.rom.motion import Motion

_TASK_VALUES = CHUNK_VALUES // 2  # as they are float64
_MAX_SETS, _MAX_MOVED_SETS = 64, 8  # in a task, so that there are tasks enough to share out


def ensemble(
    predictor: Predictor, variable: int, places: np.ndarray, times: np.ndarray
) -> da.Array:
    """(samples, times, *space) in float64, at `places` (samples, d) and at `times` as numbers."""
    rom, modes = predictor.rom, predictor.rom.mode_array.data
    raster = rom.domain.raster if rom.variables[variable].is_transported else None
    locator = rom.locator if predictor.plan.scheme.is_centred else None
    if moves := bool(raster or locator):  # a point's value then rests on the modes at others
        modes = modes.rechunk(-1)
    batch = max(_TASK_VALUES // math.prod(modes.chunksize[1:]), 1)
    sets = np.clip(
        batch // len(predictor.with_knots(times)), 1, _MAX_MOVED_SETS if moves else _MAX_SETS
    )
    space = "xyzuvw"[: modes.ndim - 1]
    return da.blockwise(
        _Chunks(predictor, variable, raster, locator),
        "st" + space,
        *(da.from_array(places, (sets, -1)), "sd", da.from_array(times, batch), "t"),
        *(modes[:0] if raster else modes, "n" + space),
        name=array_name("ensemble", rom.modes.is_private),
        concatenate=True,
        align_arrays=False,
        meta=np.empty((0,) * (modes.ndim + 1)),
    )


@dataclass(frozen=True)
class _Chunks:
    """Of a `variable`. Transport needs the `raster`, and centring the `locator`."""

    predictor: Predictor
    variable: int
    raster: Raster | None
    locator: Locator | None

    def __call__(self, places: np.ndarray, times: np.ndarray, modes: np.ndarray) -> np.ndarray:
        predictor, form = self.predictor, self.predictor.rom.forms[self.variable]
        shape = (len(places), len(times), *modes.shape[1:])
        if self.raster and isinstance(form, Transport):
            a = np.vstack([*predictor.coefficients(places, times)])
            return Motion.of(form, predictor.rom.modes, self.raster, a).snapshots().reshape(shape)
        a = predictor.coefficients(places, predictor.with_knots(times))
        flat = modes.reshape(len(modes), -1).astype(float)
        if self.locator:
            values = np.array(
                [self._moved(*each, flat) for each in zip(a, predictor.shifts(places))]
            )
        else:
            values = expanded(form, "float64", a.reshape(-1, len(flat)), flat).reshape(
                *a.shape[:2], -1
            )
        return predictor.without_retreat(self.variable, values, times).reshape(shape)

    def _moved(self, a: np.ndarray, shifts: np.ndarray, modes: np.ndarray) -> np.ndarray:
        """(times, points), for the coefficients `a` (times, runs, n) of one set."""
        assert self.locator
        (form,) = for_each_run([self.predictor.rom.forms[self.variable]], *a.shape[1:])
        mover, count = Mover(self.locator, shifts), len(shifts) * modes.size // _TASK_VALUES + 1
        parts = np.array_split(np.arange(modes.shape[1]), count)
        return np.hstack(
            [form.values(a.reshape(len(a), -1), mover.at(modes, own)) for own in parts]
        )
