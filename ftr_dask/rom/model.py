"""`ReducedModel`: blocks of modes, their coefficients, and a form for each variable."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import xarray as xr

from ftr_dask.engine.matrix import Matrix
from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.field import Field
from ftr_dask.field.units import units_of
from ftr_dask.field.vectors import by_variable
from ftr_dask.form.base import Form
from ftr_dask.form.interpolation import Interpolation
from ftr_dask.form.monotone import Monotony
from ftr_dask.form.transport import Transport
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError, suggestion
from ftr_dask.rom.labels import Labels
from ftr_dask.settings import RUN, GridSettings


class LevelSetKind(Enum):
    """What a model's modes approximate."""

    NONE = auto()  # the field itself, as in POD
    DISTANCE = auto()  # the signed distance to the front
    GIVEN = auto()  # a level set that the user supplied
    REFINED = auto()  # whatever fits the field best, which means little far from the front


class Diagnostics(Protocol):
    """What the report shows of a variable, as docs/format.md lists it."""

    @property
    def arrays(self) -> xr.Dataset: ...
    @property
    def film(self) -> list[xr.Dataset]: ...


@dataclass(frozen=True)
class HeldDiagnostics:
    arrays: xr.Dataset = field(default_factory=xr.Dataset)
    film: list[xr.Dataset] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Variable:
    """One field of a model.

    Attributes
    ----------
    form
        How the modes give it.
    name, attrs, dtype, bounds
        Those of the user's snapshots; `bounds` are their minimum and maximum.
    reference
        The value q₀ from which its relative errors are measured.
    interpolation
        What is interpolated between its snapshots, if the fit has chosen that.
    distance_front
        Its f as a function of the signed distance, for interpolating through that.
    monotony
        In a family, whether it only rises or only falls.
    errors, pod_errors
        (rank,): the relative errors of each truncation, and those of POD.
    scores
        All other figures that it states, by their names in docs/format.md. They are only shown.
    """

    form: Form
    name: str | None = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dtype: str = "float64"
    bounds: tuple[float, float] = (0.0, 1.0)
    reference: float = 0.0
    interpolation: Interpolation | None = None
    distance_front: Front | None = None
    monotony: Monotony | None = None
    errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    pod_errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scores: Mapping[str, Any] = field(default_factory=dict)
    diagnostics: Diagnostics = field(default_factory=HeldDiagnostics)

    @property
    def label(self) -> str:
        return self.name or "q"

    @property
    def units(self) -> str | None:
        return units_of(self)

    @property
    def is_transported(self) -> bool:
        return isinstance(self.form, Transport)

    def with_scores(self, scores: Mapping[str, Any]) -> "Variable":
        return replace(self, scores={**self.scores, **scores})

    @property
    def squared_errors(self) -> np.ndarray:
        """Σ w (q − q̂)² of each fitted snapshot."""
        arrays = self.diagnostics.arrays
        return arrays.get("squares_ftr", arrays["squares_pod"]).values

    @property
    def frobenius_error(self) -> float:
        """On the fitted snapshots, whatever the norm of its `errors`."""
        return float(np.sqrt(self.squared_errors.sum() / (self.squared_norms.sum() or 1)))

    @property
    def squared_norms(self) -> np.ndarray:
        """Σ w (q − q₀)² of each fitted snapshot."""
        return self.diagnostics.arrays["squares_q"].values


@dataclass(frozen=True)
class Runs:
    """The runs of a family, and how it predicts others. docs/format.md describes each entry."""

    parameters: dict[str, list[float]]
    scales: dict[str, str]
    scheme: Sequence[str]
    progress: Sequence[float]
    centres: Sequence[Sequence[float]] | None = None
    next: dict[str, float] = field(default_factory=dict)
    modes_saw_the_run: bool = True
    shown: int = 0
    separate: dict[str, dict[str, Any]] = field(default_factory=dict)
    own_scales: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class ReducedModel:
    """q_j(t, x) ≈ form_j(coefficients[t], modes[:, x]) for each of the `variables` j.

    The solver gives the first three attributes. The fit then adds the others.

    Attributes
    ----------
    coefficients, modes
        (times, n) and (n, points). The modes of each block are orthonormal, or keyframes.
    lead_index
        The variable whose front was fitted first, and to which the `threshold` applies.
    modes_by_rank
        Where variables have modes of their own: how many all need, for each to have 1, 2, ….
    grid, planar_distances
        What the `domain` needs to know besides the coordinates.
    level_set_errors
        (rank,): those of the SVD of the level set that the fit started from.
    provenance
        The settings and the history of the fit, by their names in docs/format.md. Only shown.
    law
        If it is a law of motion, that as docs/format.md describes it.
    location, is_temporary
        Where it is stored, if it was loaded; and whether that store goes when Python exits.
    """

    coefficients: np.ndarray
    modes: Matrix
    variables: Sequence[Variable]
    lead_index: int = 0
    modes_by_rank: Sequence[int] | None = None
    level_set: LevelSetKind = LevelSetKind.REFINED
    threshold: float | None = None
    grid: GridSettings = field(default_factory=GridSettings)
    planar_distances: bool = False
    labels: Labels = field(default_factory=Labels)
    runs: Runs | None = None
    level_set_errors: np.ndarray | None = None
    provenance: Mapping[str, Any] = field(default_factory=dict)
    law: Mapping[str, Any] | None = None
    location: str | None = None
    is_temporary: bool = False

    @property
    def lead(self) -> Variable:
        return self.variables[self.lead_index]

    @property
    def forms(self) -> list[Form]:
        return [variable.form for variable in self.variables]

    @property
    def names(self) -> list[str]:
        return [variable.label for variable in self.variables]

    @property
    def rank(self) -> int:
        """How many modes each variable may use."""
        return len(self.modes_by_rank) if self.modes_by_rank else self.coefficients.shape[1]

    @property
    def is_pod(self) -> bool:
        return self.level_set is LevelSetKind.NONE

    @property
    def has_transport(self) -> bool:
        return any(variable.is_transported for variable in self.variables)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its snapshots, (times, *space)."""
        return (len(self.coefficients), *self.modes.layout.regions.shape)

    @property
    def point_count(self) -> int:
        """Of those that are not masked."""
        return math.prod(self.shape[1:]) - self.labels.masked

    @property
    def run_numbers(self) -> np.ndarray:
        """The run of each snapshot. One run is a family of one."""
        return self.labels.coords[RUN].values if self.runs else np.zeros(self.shape[0], int)

    def mode_count(self, rank: int) -> int:
        """How many of the modes it takes for each variable to have its first `rank`."""
        return self.modes_by_rank[rank - 1] if self.modes_by_rank else rank

    def columns_of(self, variable: Variable) -> np.ndarray:
        """The modes that it uses."""
        blocks = [block.within(self.modes.height) for block in variable.form.blocks.values()]
        return np.unique(np.concatenate(blocks))

    @property
    def separate_variables(self) -> list[Variable]:
        """Those that have modes, and share none with the lead."""
        pairs = [(variable, self.columns_of(variable)) for variable in self.variables]
        leads = self.columns_of(self.lead)
        return [v for v, columns in pairs if len(columns) and not np.isin(columns, leads).any()]

    def variable(self, name: str | None) -> Variable:
        """The one of that `name`, which for a vector is its first component; or else the lead."""
        if name is None:
            return self.lead
        members = by_variable({variable.label: variable.attrs for variable in self.variables})
        name = members[name][0] if name in members else name
        if name not in self.names:
            raise InputError(f"The model has no variable '{name}'. {suggestion(name, self.names)}")
        return self.variables[self.names.index(name)]

    @cached_property
    def mode_array(self) -> xr.DataArray:
        """(mode, *space), lazily."""
        return self._along_modes(self.modes.lazy(), (self._mode, *self.labels.space), "modes")

    @cached_property
    def coefficient_array(self) -> xr.DataArray:
        """(time, mode)."""
        return self._along_modes(self.coefficients, (self.labels.time, self._mode), "coefficients")

    @cached_property
    def domain(self) -> Domain:
        domain = domain_of(Field(self.mode_array, None), self.grid)
        return replace(domain, planar_distances=self.planar_distances)

    @property
    def locator(self) -> Locator:
        return self.domain.locators[0]

    @property
    def coordinate_names(self) -> list[str]:
        """All in which places may be given."""
        return [*dict.fromkeys(name for each in self.domain.locators for name in each.names)]

    @property
    def _mode(self) -> str:
        return self.labels.free("mode")

    def _along_modes(self, values: Any, dims: tuple[str, ...], name: str) -> xr.DataArray:
        array = self.labels.array(values, dims, name=self.labels.free(name))
        return array.assign_coords({self._mode: np.arange(1, self.coefficients.shape[1] + 1)})
