"""All that is chosen for a fit, and the state from which its descent sets out."""

from typing import NamedTuple

import numpy as np

from ftr_dask.fitting.lowrank.svd import Spectrum
from ftr_dask.fitting.refinement.descent import State
from ftr_dask.fitting.refinement.objective import Objective, Prior
from ftr_dask.kernels.front import Front

_SMOOTH = 1e-2  # of the first singular value; below it, a time vector is mostly the grid's noise


class Recipe(NamedTuple):
    """Start from the SVD of the level set, or `from_pod`, and take so many `sweeps` with a `prior`.

    With no `prior`, the start is the model. With no `sweeps`, it takes the most.
    """

    prior: Prior | None
    sweeps: int | None = None
    from_pod: bool = False

    def first_state(self, objective: Objective, spectrum: Spectrum, rank: int) -> State:
        """A is the start's leading time vectors, and smooth ones where those of φ run out."""
        values, vectors = spectrum.values[:rank], spectrum.vectors[:, :rank]
        if not self.from_pod:
            orders = np.arange(rank)
            cosines = np.cos(np.pi * np.outer(np.linspace(0, 1, len(vectors)), orders))
            smooth = _SMOOTH * values[0] * cosines / (1 + orders) / np.sqrt(len(vectors))
            both = np.hstack([vectors * values, smooth])
            vectors = np.linalg.svd(both, full_matrices=False)[0][:, :rank]
        return State.first(vectors, objective.first_shapes())


def clipped_identity(bounds: tuple[float, float]) -> Front:
    """The f with which POD is a front model, φ = q, that keeps to the data's range."""
    return Front(np.array(bounds), np.array(bounds))
