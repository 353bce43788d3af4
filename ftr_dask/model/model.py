"""`Model`: a stored fit, and what can be done with it."""

import html
import os
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ftr_dask.engine.location import Location
from ftr_dask.field.plain import plain_array
from ftr_dask.messages import InputError
from ftr_dask.model import summary
from ftr_dask.model.encoding import coefficients_of
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.forecast import forecast
from ftr_dask.model.interpolation import Through, reconstruction
from ftr_dask.model.probing import probed
from ftr_dask.model.simulation.api import simulation
from ftr_dask.rom import tables
from ftr_dask.rom.model import ReducedModel
from ftr_dask.store.held import for_pickling
from ftr_dask.store.model_store import model_output
from ftr_dask.store.model_writing import write_model

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ftr_dask.model.law import Law

Labelled = Any  # a DataArray, or for a model of several variables a Dataset


class Model:
    """q(x, t) ≈ f(φ_n(x, t)), with φ_n = Σ_k coefficients[t, k] · modes[k, x].

    Get one from `fit`, `pod` or `load`. Where the source has a dimension or a coordinate called
    ``mode``, the model's own is ``mode_``. A model of several variables has an f for each: it takes
    and gives Datasets, and its `front` and `errors` have a dimension ``variable``. There a vector's
    components count as variables, named as in ``U[x]``.

    With the general method, each variable uses up to `rank` of the modes: those of φ, and of the
    states in L + (R − L) f(φ). docs/format.md says how to tell them apart.

    Examples
    --------
    The methods' examples use this model.

    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> model = ftr.fit(q, rank=3)
    """

    def __init__(self, rom: ReducedModel) -> None:
        self._rom = rom

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings of the fit and its findings, as docs/format.md lists them."""
        return tables.attributes(self._rom)

    @property
    def rank(self) -> int:
        """The number of modes, n."""
        return self._rom.rank

    @property
    def modes(self) -> xr.DataArray:
        """(mode, *space): lazy, orthonormal under the fit's weights, ordered, NaN on the mask."""
        return self._rom.mode_array.copy()

    @property
    def coefficients(self) -> xr.DataArray:
        """(time, mode)."""
        return self._rom.coefficient_array.copy()

    @property
    def front(self) -> xr.DataArray | None:
        """f at its support ``phi``; linear in between and constant beyond. None for POD."""
        return None if self._rom.is_pod else tables.fronts(self._rom)

    @property
    def errors(self) -> xr.Dataset:
        """The measured relative errors of the first ``rank`` modes.

        ``ftr`` is ‖q − f(φ_k)‖/‖q − q₀‖, with q₀ the value of q's range nearest to zero, and
        ``pod`` is the same for POD. ``level_set`` is ‖φ − φ_k‖/‖φ‖ for the level set that the fit
        started from, and the attribute ``front_error`` is Δf, the error of f with all of that φ. A
        refined model is best at its own rank only: its truncations are worse than fits at those.
        A transported variable has no truncations, and NaN for their errors.
        """
        return tables.errors(self._rom)

    @property
    def singular_values(self) -> xr.Dataset:
        """Those of ``q`` and of the starting ``level_set``: all of them after an exact SVD."""
        return tables.singular_values(self._rom)

    def reconstruct(
        self, rank: int | None = None, times: Any = None, *, through: Through | None = None
    ) -> Labelled:
        """The field f(φ_k), as a lazy array with the source's name, coordinates and attributes.

        Parameters
        ----------
        rank
            How many modes k to use. By default, all.
        times
            Values of the time coordinate, within the fitted span; dates may be text. By default,
            the fitted times.
        through
            What a cubic spline goes through to reach other `times`: the ``"coefficients"``, or the
            ``"values"`` or signed ``"distances"`` of the model's snapshots. With ``"transport"``
            it goes through their values along their optical flow. By default, whichever
            the fit found best on snapshots that it left out, which is its attribute ``through``.
            A model without that attribute goes through its coefficients.

        Examples
        --------
        >>> model.reconstruct(times=[0.33, 0.66]).shape
        (2, 41, 40)
        """
        return reconstruction(self._rom, rank, times, through).field(self._rom)

    def forecast(self, times: Any) -> Labelled:
        """The field at `times` after the last snapshot, lazily, labelled like `reconstruct`'s.

        The rule that does best in backtests on the end of the fitted span is used: moving the front
        on, repeating a cycle, or holding the last snapshot. The backtests run at once.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Its attributes give the ``forecast_method`` and the ``forecast_horizon``, which is how
            far ahead it goes. For each ``backtest_horizon`` they give the relative
            ``backtest_error`` and the ``backtest_holding_error``.

        Examples
        --------
        >>> model.forecast([1.05]).shape
        (1, 41, 40)
        """
        return forecast(self._rom, times).field(self._rom)

    def probe(self, points: Any, times: Any = None) -> Labelled:
        """The values at some points, from only the modes around them.

        Parameters
        ----------
        points
            By name, each coordinate of each point, as in ``{"x": [0.1, 0.2], "y": [0.5, 0.5]}``.
            The modes are interpolated linearly to those, so a front stays sharp between the grid's.
        times
            As for `reconstruct`.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            (time, probe), with the points as coordinates.

        Examples
        --------
        >>> model.probe({"x": [0.2, 0.5], "y": [0.5, 0.5]}).sizes["probe"]
        2
        """
        return probed(self._rom, reconstruction(self._rom, None, times), points)

    def simulate(
        self, rhs: Any, times: Any, initial: Any = None, *, solver: str = "RK45", tol: float = 1e-5
    ) -> Labelled:
        """Solve ∂q/∂t = rhs(t, q) on the model, whose modes this process then holds.

        The coefficients follow ȧ = argmin ‖J ȧ − rhs‖ under the fit's weights, with J = ∂q/∂a.

        Parameters
        ----------
        rhs
            A function of the time and a NumPy array (*space), ordered as `modes` and with NaN on
            the mask, that returns ∂q/∂t in that shape. For several variables it takes and returns
            a dict. Dates count as seconds from the first fitted one. Or a
            `ReactionAdvectionDiffusion`, which is far faster.
        times
            Rising, and within the fitted span or not. The first is the start's.
        initial
            A snapshot. By default, the model's own at the first time.
        solver
            A method of `scipy.integrate.solve_ivp`; ``"BDF"`` or ``"Radau"`` if it is stiff.
        tol
            A step's error in the field, relative to its range.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            Lazy, and labelled like `reconstruct`'s. Its coordinate ``unfollowed`` is
            ‖rhs − J ȧ‖/‖rhs‖ by time. There is a warning where that is large.

        Examples
        --------
        >>> still = model.simulate(lambda t, q: 0 * q, [0, 0.5])
        >>> bool(abs(still[1] - q[0]).max() < 0.05)
        True
        """
        return simulation(self._rom, rhs, times, initial, solver, tol).field(self._rom)

    def transform(self, q: xr.DataArray | xr.Dataset) -> xr.DataArray:
        """The coefficients (time, mode) of other snapshots `q` (time, *space) on the same points.

        A refined model minimises ‖q_t − f(a_t · modes)‖ for each. A distance model projects the
        signed distance, as its fit did, and a POD model projects q. Of several variables, a refined
        model uses those that `q` has, and a distance model the lead. A transported variable gets
        the time, and the place among the runs, at which it best matches up to 512 of the points.

        A snapshot may be seen only in part: with NaN elsewhere, or as (time, probe) like `probe`
        gives it. Then the fitted coefficients are a prior, which fills in the rest.

        Examples
        --------
        >>> model.transform(q[:2]).shape
        (2, 3)
        """
        return coefficients_of(self._rom, q)

    def inverse_transform(self, coefficients: xr.DataArray | np.ndarray) -> Labelled:
        """The lazy field f(coefficients · modes), for `coefficients` (time, k) with k ≤ n.

        Examples
        --------
        >>> bool(abs(model.inverse_transform(model.coefficients) - q).max() < 0.05)
        True
        """
        modes, time = self.modes, self._rom.labels.time
        mode = modes.dims[0]
        if not isinstance(coefficients, xr.DataArray):
            values = np.asarray(coefficients)
            dims = (time, mode)[-values.ndim :] if values.ndim in (1, 2) else None
            coefficients = xr.DataArray(values, dims=dims)
        if coefficients.dims == (mode,):
            single = self.inverse_transform(coefficients.expand_dims(time))
            return single.isel({time: 0})
        if coefficients.ndim != 2 or not 1 <= coefficients.sizes.get(mode, 0) <= len(modes):
            raise InputError(
                f"The coefficients need the dimensions (time, {mode}), with at most {len(modes)} "
                f"modes; these have {dict(coefficients.sizes)}."
            )
        coefficients = plain_array(coefficients).transpose(..., mode)
        if mode in coefficients.coords:
            coefficients = coefficients.reindex(
                {mode: range(1, int(coefficients[mode].max()) + 1)}, fill_value=0
            )
        if not np.isfinite(np.asarray(coefficients.values, float)).all():
            raise InputError("The coefficients hold NaN or infinity. Give finite numbers.")
        return Expansion(coefficients).field(self._rom)

    def plot(self, variable: str | None = None) -> "Figure":
        """A few snapshots of the data, of FTR and of POD, and both errors, as a pyplot figure.

        They were kept from the fit. A POD model has none, and shows its leading coefficients.

        Parameters
        ----------
        variable
            Which of several. By default, the lead.

        Examples
        --------
        >>> model.plot().savefig("snapshots.png")
        """
        from ftr_dask.model.plots import curves, fields, notebook  # slow to import

        chosen = self._rom.variable(variable)
        if self._rom.is_pod:
            return curves.coefficients(self._rom, notebook.new_figure)
        return fields.snapshots(self._rom, chosen, chosen.diagnostics.arrays, notebook.new_figure)

    def plot_errors(self, variable: str | None = None) -> "Figure":
        """The `errors` against the rank, with those of any validation, as a pyplot figure.

        Parameters
        ----------
        variable
            Which of several. By default, the lead.

        Examples
        --------
        >>> model.plot_errors().savefig("errors.png")
        """
        from ftr_dask.model.plots import curves, notebook

        return curves.errors(self._rom, self._rom.variable(variable), notebook.new_figure)

    def update(self, q: xr.DataArray | xr.Dataset, **options: Any) -> "Model":
        """A new model, of this one's snapshots and of `q`. The old files are not needed.

        The model's own snapshots stand in for those, and its errors count what that loses.

        Parameters
        ----------
        q
            More snapshots of the same run, (time, *space). Any at fitted times replace the model's.
        **options
            `store`, `overwrite`, `scratch` and `time_dim`, as for `fit`. The first fit's settings
            stay, unless you give another `rank`, `tol`, `sweeps` or `validate`.

        Raises
        ------
        InputError
            If `q` lies on another grid, or contradicts the snapshots that the model has.

        Examples
        --------
        >>> ftr.fit(q[:15], rank=3).update(q[15:]).coefficients.shape
        (20, 3)
        """
        from ftr_dask.predict.update_api import updated  # which rests on this module

        return Model(updated(self._rom, [q], None, None, **options))

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the model to a `path` or URL, where only a model is replaced.

        A name that ends in ``.nc`` gives one netCDF file, and any other a zarr store.

        Examples
        --------
        >>> model.save("copy.nc")
        """
        output, source = model_output(path, overwrite), self._rom.location
        if source and output.location.lies_in(Location(source)) and str(output.location) != source:
            raise InputError(f"{path} lies inside the model itself. Save it elsewhere.")
        with output.claimed(), output.draft() as draft:
            write_model(self._rom, draft, local=True)  # workers may see neither place

    def __reduce__(self) -> tuple:
        return type(self), (for_pickling(self._rom),)

    def __repr__(self) -> str:
        return summary.as_text(summary.title(self._rom), summary.lines(self._rom))

    def _repr_html_(self) -> str:
        row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
        lines = summary.lines(self._rom).items()
        rows = "".join(row.format(*map(html.escape, line)) for line in lines)
        return f"<p><b>{html.escape(summary.title(self._rom))}</b></p><table>{rows}</table>"


def rom_of(model: "Model | Law") -> ReducedModel:
    """What a public class wraps, and what the package's other parts work on."""
    return model._rom  # noqa: SLF001
