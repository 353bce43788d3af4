"""A law at work in one task: from a start to the level set at later ages."""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np

from ftr_dask.field.domains.even_grid import EvenGrid
from ftr_dask.kernels.level_set import Band, Terms, advance, neighbours_of
from ftr_dask.law.runs import Conditions, ConditionsOnNodes
from ftr_dask.law.speed import SpeedLaw, Thickness
from ftr_dask.law.terms import Origin, for_the_kernel
from ftr_dask.messages import InputError

_SHARP_WIDTH, _SHARP_REACH = 1.5, 4.5  # cells; the narrowest band that second-order slopes allow
_DIFFUSE_REACH = 4  # half-widths, where a tanh is within 4e-4 of its ends
_STEPS_A_NODE = 200  # along the grid's longest side, in one interval: ample for any real law


class TooFastError(InputError):
    """It rules out a candidate, or a user's conditions."""


def band_of(law: SpeedLaw, grid: EvenGrid) -> Band:
    if law.thickness is Thickness.SHARP:
        return Band(_SHARP_WIDTH * grid.cell, _SHARP_REACH * grid.cell, False, 0.0)
    width, varies = float(law.profile.half_width), law.thickness is Thickness.VARYING
    return Band(width, _DIFFUSE_REACH * width, True, float(law.usual_speed * varies))


def initial_state(
    law: SpeedLaw, grid: EvenGrid, q: np.ndarray, threshold: float, is_mask: bool = False
) -> np.ndarray:
    """φ within the band, with NaN on the mask, for the values `q` on the grid's nodes."""
    phi, (width, reach, is_diffuse, _) = grid.distance(q, threshold), band_of(law, grid)
    if is_diffuse:
        centre, _, below, above = law.profile
        phi -= centre
        if not is_mask:
            edge = math.tanh(_DIFFUSE_REACH + 1)
            own = width * np.arctanh((2 * (q - below) / (above - below) - 1).clip(-edge, edge))
            phi = np.where(abs(phi) < 2 * reach, own, phi)  # further out, it would be noise
    return phi.clip(-reach, reach)


class Stepper:
    """It moves a `state` like the `initial_state`, in place."""

    def __init__(
        self, law: SpeedLaw, grid: EvenGrid, conditions: Conditions, state: np.ndarray
    ) -> None:
        self._law, self._grid, self._band = law, grid, band_of(law, grid)
        self._is_masked = np.isnan(state)
        self._phi = np.where(self._is_masked, self._band.reach, state).ravel()
        map_ = law.map.basis.field(law.map.coefficients) if law.map else None
        self._conditions = ConditionsOnNodes(conditions, grid, map_)
        lengths = [len(part.ages) for parts in conditions.drivers.values() for part in parts]
        self._is_steady = max(lengths, default=1) == 1 and not law.needs(Origin.AGE)
        self._terms: Terms | None = None

    @property
    def state(self) -> np.ndarray:
        return np.where(self._is_masked, np.nan, self._phi.reshape(self._grid.shape))

    def advance(self, first: float, last: float) -> None:
        if last <= first:
            return
        intervals = math.ceil((last - first) / self._law.interval - 1e-6)
        pieces = 1 if self._is_steady else max(intervals, 1)
        limit = _STEPS_A_NODE * max(self._grid.shape) * max(intervals // pieces, 1)
        phi, band, inverse = self._phi, self._band, tuple(1 / step for step in self._grid.steps)
        for start, end in pairwise(np.linspace(first, last, pieces + 1).tolist()):
            if self._terms is None or not self._is_steady:
                at = self._conditions.between(start, end)
                self._terms = for_the_kernel(self._law.expanded, at)
            nodes = np.flatnonzero(abs(phi) < band.reach).astype(np.uint32)
            if not advance(
                phi, self._around, inverse, self._terms, band, nodes, end - start, limit
            ):
                raise TooFastError(
                    "Under these conditions the law is so fast that stepping it would not end. "
                    "Check the units of the drivers and the parameters."
                )

    def level_set(self, reach: float = np.inf) -> np.ndarray:
        """φ on the nodes, which outside the band is the signed distance, as far as the `reach`."""
        state, band = self.state, self._band
        if not band.is_diffuse:
            return self._grid.distance(state, 0.0)
        if reach > band.reach:
            outer = (4 * abs(state) / band.reach - 3).clip(0)
            state += outer * (self._grid.distance(state, 0.0) - state)
        return state + self._law.profile.centre

    @cached_property
    def _around(self) -> np.ndarray:
        return neighbours_of(self._is_masked, self._grid.wrap)
