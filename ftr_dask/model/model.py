"""`Model`: a stored fit, and what can be done with it."""

import html
import operator
import os
import shutil
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ftr_dask.distance.chunked import distances, in_task_chunks
from ftr_dask.field.alignment import on_grid
from ftr_dask.field.domains.grid import domain_of
from ftr_dask.field.field import Field
from ftr_dask.field.plain import declared_missing, plain_array
from ftr_dask.kernels.front import Front
from ftr_dask.messages import InputError
from ftr_dask.model import summary
from ftr_dask.model.interpolation import interpolated
from ftr_dask.model.transform import expand, nonlinear_fit, projection
from ftr_dask.settings import GridSettings
from ftr_dask.sources.access.urls import is_url
from ftr_dask.store.model_store import Stored, clean_coordinates, download, model_output, open_store


class Model:
    """q(x, t) ≈ f(φ_n(x, t)), with φ_n = Σ_k coefficients[t, k] · modes[k, x].

    Get one from `fit`, `pod` or `load`. Where the source has a dimension or a coordinate called
    ``mode``, the model's own is ``mode_``.
    """

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings of the fit and its findings, as docs/format.md lists them."""
        return dict(self._stored.root.attrs)

    @property
    def rank(self) -> int:
        """The number of modes, n."""
        return int(self.attrs["rank"])

    @property
    def modes(self) -> xr.DataArray:
        """(mode, *space): lazy, orthonormal, in order of weight, and NaN on the mask."""
        return self._stored["modes"].drop_encoding()

    @property
    def coefficients(self) -> xr.DataArray:
        """(time, mode)."""
        return self._stored["coefficients"].copy()

    @property
    def front(self) -> xr.DataArray | None:
        """f at its support ``phi``; linear in between and constant beyond. None for POD."""
        if (front := self._front) is None:
            return None
        return xr.DataArray(front.values.copy(), {"phi": front.support}, "phi", "front")

    @property
    def errors(self) -> xr.Dataset:
        """The measured relative errors of the first ``rank`` modes.

        ``ftr`` is ‖q − f(φ_k)‖/‖q‖, ``pod`` is ‖q − q_k‖/‖q‖, and ``level_set`` is ‖φ − φ_k‖/‖φ‖
        for the level set that the fit started from. The attribute ``front_error`` is that level
        set's Δf = ‖q − f(φ)‖/‖q‖. A refined model is best at its own rank only: its truncations
        are worse than fits at those ranks.
        """
        kinds = [kind for kind in ("ftr", "pod", "level_set") if f"errors_{kind}" in self._stored]
        return xr.Dataset(
            {kind: ("rank", self._stored[f"errors_{kind}"].values.copy()) for kind in kinds},
            {"rank": np.arange(1, self.rank + 1)},
            {key: value for key, value in self.attrs.items() if key in ("norm", "front_error")},
        )

    @property
    def singular_values(self) -> xr.Dataset:
        """Those of ``q`` and of the starting ``level_set``: all of them after an exact SVD."""
        found = self._stored.diagnostics()
        kinds = [kind for kind in ("q", "level_set") if f"singular_{kind}" in found]
        return xr.Dataset({kind: found[f"singular_{kind}"] for kind in kinds})

    def reconstruct(self, rank: int | None = None, times: Any = None) -> xr.DataArray:
        """The field f(φ_k), as a lazy array with the source's name, coordinates and attributes.

        Parameters
        ----------
        rank
            How many modes k to use. By default, all.
        times
            Values of the time coordinate, within the fitted span; dates may be text. The
            coefficients there come from a cubic spline. By default, the fitted times.
        """
        return self.inverse_transform(self._weights(rank, times))

    def transform(self, q: xr.DataArray) -> xr.DataArray:
        """The coefficients (time, mode) of other snapshots `q` (time, *space) on the same grid.

        A refined model minimises ‖q_t − f(a_t · modes)‖ for each. A distance model projects the
        signed distance, as its fit did, and a POD model projects q.
        """
        modes, attrs, front = self.modes, self.attrs, self._front
        if isinstance(q, xr.DataArray) and set(q.dims) == set(modes.dims[1:]):
            return self.transform(q.expand_dims(attrs["time_dim"]))[0]
        units = attrs["variable_attrs"].get("units")
        q = on_grid(q, modes, "The field to transform", modes.dims[0], units)
        field = Field(q, None, declared_missing(q))
        if not field.times:
            raise InputError("The field to transform has no snapshots. Give at least one.")
        values = field.lazy()
        if front is None:
            found = projection(values, modes.data)
        elif attrs["method"] == "refined" or attrs["own_level_set"]:
            found = nonlinear_fit(values, modes.data, front, self.coefficients.values)
        else:
            grid = GridSettings(periodic=attrs["periodic"], spacing=attrs["spacing"])
            metric = domain_of(Field(modes, None)).metric(grid)
            values = da.where(da.isnan(modes.data[0]), np.nan, values)
            phi = distances(in_task_chunks(values), metric, attrs["threshold"])
            found = projection(phi, modes.data)
        coords = {k: v.variable for k, v in q.coords.items() if v.dims == (field.time_dim,)}
        coords[modes.dims[0]] = modes[modes.dims[0]].variable
        return xr.DataArray(found, coords, (field.time_dim, modes.dims[0]), "coefficients")

    def inverse_transform(self, coefficients: xr.DataArray | np.ndarray) -> xr.DataArray:
        """The lazy field f(coefficients · modes), for `coefficients` (time, k) with k ≤ n."""
        modes, attrs = self.modes, self.attrs
        mode = modes.dims[0]
        if not isinstance(coefficients, xr.DataArray):
            values = np.asarray(coefficients)
            dims = (attrs["time_dim"], mode)[-values.ndim :] if values.ndim in (1, 2) else None
            coefficients = xr.DataArray(values, dims=dims)
        if coefficients.dims == (mode,):
            single = self.inverse_transform(coefficients.expand_dims(attrs["time_dim"]))
            return single.isel({attrs["time_dim"]: 0})
        if coefficients.ndim != 2 or not 1 <= coefficients.sizes.get(mode, 0) <= self.rank:
            raise InputError(
                f"The coefficients need the dimensions (time, {mode}), with at most {self.rank} "
                f"modes; these have {dict(coefficients.sizes)}."
            )
        coefficients = plain_array(coefficients).transpose(..., mode)
        if mode in coefficients.coords:
            coefficients = coefficients.reindex(
                {mode: range(1, int(coefficients[mode].max()) + 1)}, fill_value=0
            )
        weights = np.asarray(coefficients.values, float)
        if not np.isfinite(weights).all():
            raise InputError("The coefficients hold NaN or infinity. Give finite numbers.")
        data = expand(weights, modes.data[: weights.shape[1]], self._front, attrs["variable_dtype"])
        coords = {
            k: v.variable
            for part in (modes, coefficients)
            for k, v in part.coords.items()
            if mode not in v.dims
        }
        dims = (coefficients.dims[0], *modes.dims[1:])
        field = xr.DataArray(data, coords, dims, attrs["variable"], attrs["variable_attrs"])
        field = field.assign_coords(clean_coordinates(field))
        return field.transpose(*attrs["dims"]) if set(attrs["dims"]) == set(dims) else field

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Copy the model to a zarr store at `path`, which may replace only another model."""
        output, source = model_output(path, overwrite), self._stored.path
        if output.path.is_relative_to(source) and str(output.path) != source:
            raise InputError(f"{path} lies inside the model itself. Save it elsewhere.")
        with output.claimed(), output.draft() as draft:
            if is_url(source):
                download(source, draft)
            else:
                shutil.copytree(source, draft)
            open_store(draft)

    def __repr__(self) -> str:
        return summary.as_text(summary.title(self._stored), summary.lines(self._stored))

    def _repr_html_(self) -> str:
        row = '<tr><th>{}</th><td style="text-align:left">{}</td></tr>'
        lines = summary.lines(self._stored).items()
        rows = "".join(row.format(*map(html.escape, line)) for line in lines)
        return f"<p><b>{html.escape(summary.title(self._stored))}</b></p><table>{rows}</table>"

    @property
    def _front(self) -> Front | None:
        if "front" not in self._stored:
            return None
        return Front(self._stored["phi"].values, self._stored["front"].values)

    def _weights(self, rank: int | None, times: Any) -> xr.DataArray:
        """The coefficients of the first `rank` modes at `times`."""
        rank = self.rank if rank is None else rank
        if not hasattr(rank, "__index__") or not 1 <= operator.index(rank) <= self.rank:
            raise InputError(
                f"The model has {self.rank} modes; rank must be 1 to that, not {rank}."
            )
        coefficients = (
            self.coefficients if times is None else interpolated(self.coefficients, times)
        )
        return coefficients[:, :rank]


def load(path: str | os.PathLike) -> Model:
    """Open a stored model. The modes stay on disk, and the source data is not needed.

    Raises
    ------
    InputError
        If `path` is not a model, or if any part of it is missing.
    """
    return Model(open_store(path))
