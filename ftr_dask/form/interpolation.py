"""A form between its snapshots."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ftr_dask.form.base import Form
from ftr_dask.kernels.front import Front


class Interpolation(StrEnum):
    """What is interpolated. The value is the argument `through`, and the stored attribute."""

    VALUES = "values"
    COEFFICIENTS = "coefficients"
    DISTANCES = "distances"
    TRANSPORT = "transport"


@dataclass(frozen=True)
class Distances:
    """The snapshots' signed distances `phi` (snapshots, points), and the f that goes with them."""

    phi: np.ndarray
    front: Front


def through_values(
    form: Form, weights: np.ndarray, values: np.ndarray, distances: Distances | None = None
) -> np.ndarray:
    """The field (wanted, points) from the form's `values` (snapshots, points), within its range.

    `weights` (wanted, snapshots) interpolate in time. With `distances`, the front moves as they do,
    and only what their f leaves out is interpolated in place. Either way the snapshots come back.
    """
    if distances is None:
        field = weights @ values
    else:
        phi, front = distances.phi, distances.front
        field = front(weights @ phi) + weights @ (values - front(phi))
    return form.value_range.clip(field)
