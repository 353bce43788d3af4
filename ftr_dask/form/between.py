"""A form between its snapshots, by a `stencil` (wanted, snapshots) such as a spline's weights."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from ftr_dask.form.one_front import front_of
from ftr_dask.form.protocol import Form
from ftr_dask.kernels.front import Front


class Way(StrEnum):
    """What is interpolated. The value is the argument `through`, and the stored attribute."""

    COEFFICIENTS = "coefficients"
    DISTANCES = "distances"
    VALUES = "values"


@dataclass(frozen=True)
class Distances:
    """The snapshots' signed distances `phi` (snapshots, points), and the f that goes with them."""

    phi: np.ndarray
    front: Front


def through_values(
    form: Form, stencil: np.ndarray, values: np.ndarray, distances: Distances | None = None
) -> np.ndarray:
    """The field (wanted, points) from the form's `values` (snapshots, points), within its range.

    With `distances`, the front moves as they do, and only what their f leaves out is interpolated
    in place. So either way the snapshots themselves come back.
    """
    if distances is None:
        field = stencil @ values
    else:
        phi, front = distances.phi, distances.front
        field = front(stencil @ phi) + stencil @ (values - front(phi))
    shape = front_of(form)
    return field.clip(shape.values.min(), shape.values.max()) if shape else field
