"""`Law`: a front's law of motion, which predicts from new starts."""

import html
import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ftr_dask.model import law_summary, summary
from ftr_dask.model.model import Labelled, Model
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.rom import tables
from ftr_dask.rom.model import ReducedModel
from ftr_dask.store.held import for_pickling


class Law:
    """The normal speed V of a front, and the f with which q = f(φ) for its level set φ.

    Get one from `learn` or `load`. It prints as its equation, with its error on unseen runs.

    Examples
    --------
    The methods' examples use this law of a step, which moves at the speed 0.5.

    >>> import numpy as np
    >>> import xarray as xr
    >>> import ftr_dask as ftr
    >>> t, x = np.linspace(0, 1, 9), np.linspace(0, 1, 60)
    >>> def run(start):
    ...     values = np.tanh((start + 0.5 * t[:, None] - x) / 0.05)
    ...     return xr.DataArray(values, {"time": t, "x": x}, name="q")
    >>> law = ftr.learn([run(0.1), run(0.3)])
    """

    def __init__(self, rom: ReducedModel) -> None:
        self._rom, self._stored = rom, StoredLaw(rom)

    @property
    def equation(self) -> str:
        """V in the data's units. It is positive where the part above the threshold grows."""
        return self._stored.equation

    @property
    def coefficients(self) -> dict[str, float]:
        """By each term's name in the `equation`, with the sign that it has there."""
        return law_summary.coefficients(self._stored)

    @property
    def map(self) -> xr.DataArray | None:
        """m(x) in the `equation`, lazily, if that has one."""
        return self._stored.map if self._stored.speed.map else None

    @property
    def attrs(self) -> dict[str, Any]:
        """Its settings and its errors, such as ``unseen_error`` and ``holding_error``."""
        return tables.attributes(self._rom) | law_summary.facts(self._stored)

    def predict(
        self,
        start: Any,
        times: Any,
        parameters: Mapping[str, float] | None = None,
        drivers: xr.Dataset | None = None,
    ) -> Labelled:
        """The field that grows from a `start`, by φ_t = V |∇φ|. It is lazy, (time, *space).

        Parameters
        ----------
        start
            One snapshot, at the first of the `times`; of several, the one at that time. A mask is
            true, and a PIL image bright, where the field is above its threshold. NaN are walls.
        times
            In rising order, and up to ten times as far as the longest run.
        parameters
            A value for each that the law has a term of.
        drivers
            Likewise. By default, they are looked for in a `start` that is a Dataset.

        Returns
        -------
        Each variable has the attribute ``expected_error``, its relative error over all the times.

        Examples
        --------
        >>> bool(abs(law.predict(run(0.2)[0], t) - run(0.2)).max() < 0.05)
        True
        """
        drivers = start if drivers is None and isinstance(start, xr.Dataset) else drivers
        return self._stored.prediction(start, times, parameters, drivers).field(self._rom)

    def update(
        self, runs: Any, parameters: Any = None, drivers: Any = None, **options: Any
    ) -> "Law":
        """A new law, from these `runs` and from the speeds that this one keeps of its own.

        The `runs`, `parameters` and `drivers` are as for `learn`, and so are the `options` `store`,
        `overwrite`, `scratch` and `time_dim`.

        Examples
        --------
        >>> round(law.update([run(0.2)]).coefficients["1"], 2)
        0.5
        """
        from ftr_dask.predict.update_api import updated  # which rests on this module

        return Law(updated(self._rom, runs, parameters, drivers, **options))

    def save(self, path: str | os.PathLike, *, overwrite: bool = False) -> None:
        """Write the law to one ``.nc`` file or to a zarr store, as `Model.save` does.

        Examples
        --------
        >>> law.save("law.nc")
        """
        Model(self._rom).save(path, overwrite=overwrite)

    def __reduce__(self) -> tuple:
        return Law, (for_pickling(self._rom),)

    def __repr__(self) -> str:
        return summary.as_text(law_summary.title(self._stored), law_summary.lines(self._stored))

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"
