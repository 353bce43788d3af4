"""`Family`: a stored fit of several runs, which predicts others."""

import os
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ftr_dask.model.law import Law
from ftr_dask.model.model import Labelled, Model, rom_of
from ftr_dask.predict.calibration import Calibration, calibrate
from ftr_dask.predict.forecast import family_forecast
from ftr_dask.predict.predictor import Predictor
from ftr_dask.predict.probes import probed
from ftr_dask.predict.quantities import FamilyFronts
from ftr_dask.settings import FitSettings, checked
from ftr_dask.store.model_store import open_store


class Family(Model):
    """A `Model` of several runs, one after another in time, and their parameters.

    Get one from `fit_parametric` or `load`. The coordinate ``run_number`` of its coefficients and
    of its `reconstruct` says whose each snapshot is.

    Examples
    --------
    The methods' examples use this family of steps, which move at the parameter's speed.

    >>> import numpy as np
    >>> import xarray as xr
    >>> import ftr_dask as ftr
    >>> t, x = np.linspace(0, 1, 9), np.linspace(0, 1, 60)
    >>> def run(speed):
    ...     values = np.tanh((0.2 + speed * t[:, None] - x) / 0.05)
    ...     return xr.DataArray(values, {"time": t, "x": x}, name="q")
    >>> speeds = [0.2, 0.3, 0.5, 0.6]
    >>> family = ftr.fit_parametric([run(s) for s in speeds], {"speed": speeds}, rank=2)
    """

    @property
    def parameters(self) -> dict[str, list[float]]:
        """Each parameter's value in each run."""
        return {name: list(values) for name, values in self._predictor.family.parameters.items()}

    @property
    def next_run(self) -> dict[str, float]:
        """The values at which another simulation would help most."""
        return dict(self._predictor.family.next)

    @property
    def left_out(self) -> xr.Dataset:
        """The relative Frobenius error of each ``run``, predicted from the other runs.

        ``error`` is the root of the squares of ``modes_share``, which the best coefficients would
        leave, and ``interpolation_share``. ``pod_error`` is POD's with the same treatment. The
        modes, f and the scheme were found without the run. Runs that were not left out have NaN.
        The attribute ``modes_saw_the_run`` is true only for families from before version 0.4.
        """
        keys, rom = ("error", "modes_share", "interpolation_share", "pod_error"), rom_of(self)
        found = [variable.scores["left_out"] for variable in rom.variables]
        out = xr.Dataset(
            {
                key: (("variable", "run"), np.array([errors[key] for errors in found], float))
                for key in keys
            },
            {
                name: ("run", values)
                for name, values in self.parameters.items()
                if name not in ("variable", *keys)
            },
            {"modes_saw_the_run": self._predictor.family.modes_saw_the_run},
        ).assign_coords(extrapolated=("run", found[0]["extrapolated"]))
        return (
            out.assign_coords(variable=rom.names) if rom.labels.is_dataset else out.isel(variable=0)
        )

    def predict(self, parameters: Mapping[str, float], times: Any = None) -> Labelled:
        """The field of a run that was not made, lazily, labelled like the runs.

        Parameters
        ----------
        parameters
            A value for each parameter. Outside the sampled range there is a warning.
        times
            Within the span that at least two runs cover. By default, the times that the runs
            share, as far as three in four go.

        Returns
        -------
        Each variable has the attribute ``expected_error``. It is an estimate: the error of runs
        that were left out, scaled by the gaps between `parameters` and the runs.

        Examples
        --------
        >>> bool(abs(family.predict({"speed": 0.4}) - run(0.4)).max() < 0.01)
        True
        """
        return self._predictor.prediction(parameters, times).field(rom_of(self))

    def forecast(self, times: Any, parameters: Mapping[str, float] | None = None) -> Labelled:
        """The prediction for the `parameters`, carried on to `times` after the runs' own.

        It follows the law of motion of the family's snapshots, if that does clearly better on the
        runs' ends than holding. Its attributes are those of `Model.forecast`.

        Examples
        --------
        >>> later = family.forecast([1.1], {"speed": 0.4})
        >>> bool(abs(later - np.tanh((0.64 - x) / 0.05)).max() < 0.1)
        True
        """
        return family_forecast(self._predictor, parameters or {}, times).field(rom_of(self))

    def probe(self, parameters: Any, points: Any, times: Any = None) -> Labelled:  # type: ignore[override]
        """The values at some points, for many sets of parameters at once.

        Parameters
        ----------
        parameters
            By name, each parameter's value in each set. The `samples` of a calibration serve.
        points, times
            As for `Model.probe` and `predict`.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            (sample, time, probe), with the parameters and the points as coordinates. For a
            variable ``q``, the coordinate ``q_error`` is the half-width of a 90% interval.

        Examples
        --------
        >>> family.probe({"speed": [0.35, 0.4, 0.45]}, {"x": [0.3, 0.5]}).shape
        (3, 9, 2)
        """
        return probed(self._predictor, parameters, points, times)

    def front_quantities(
        self,
        parameters: Any,
        times: Any = None,
        threshold: float | None = None,
        variable: str | None = None,
    ) -> xr.Dataset:
        """`front_quantities` of the prediction for each set of `parameters`, along ``sample``.

        By default they are those of the lead `variable`, at the fit's `threshold`. A parameter that
        has a quantity's name, such as ``speed``, is labelled ``parameter_speed``. Beside each
        quantity stands the half-width of its 90% interval, such as ``volume_error``.

        Examples
        --------
        >>> round(float(family.front_quantities({"speed": 0.4})["speed"].mean()), 2)
        0.4
        """
        rom, level = rom_of(self), checked(FitSettings, {"threshold": threshold}).threshold
        key = list(rom.variables).index(rom.variable(variable)), level
        fronts = self._fronts.setdefault(key, FamilyFronts(self._predictor, *key))
        return fronts.quantities(parameters, times)

    def calibrate(
        self,
        observed: xr.DataArray | xr.Dataset,
        noise: float | Mapping[str, float],
        *,
        seed: int = 0,
    ) -> Calibration:
        """The parameters that explain what was `observed`, within the sampled ranges.

        The likelihood is Gaussian, with the `noise` and the model's own expected error. A warning
        names any parameter that the observations do not fix.

        Parameters
        ----------
        observed
            (time, probe) as `Model.probe` gives it, or snapshots. NaN marks what was not seen.
        noise
            The observations' standard deviation, for all variables or by name.
        seed
            Seeds the search and the draws.

        Returns
        -------
        Calibration
            Its `best` values, `samples` of the posterior, their `intervals()`, and the parameters
            that are `unfixed` or `at_edge` of the range.

        Examples
        --------
        >>> round(family.calibrate(run(0.4), noise=0.01).best["speed"], 2)
        0.4
        """
        return calibrate(self._predictor, observed, noise, seed)

    def update(self, runs: Any, parameters: Any, **options: Any) -> "Family":  # type: ignore[override]
        """A new family, of this one's runs and of these. The old files are not needed.

        Parameters
        ----------
        runs, parameters
            As for `fit_parametric`; one run may stand alone, with a number for each parameter. A
            run with the values of one that the family has adds its snapshots to that.
        **options
            As for `Model.update`.

        Examples
        --------
        >>> family.update([run(0.4)], {"speed": [0.4]}).parameters
        {'speed': [0.2, 0.3, 0.5, 0.6, 0.4]}
        """
        from ftr_dask.predict.update_api import updated  # which rests on this module

        return Family(updated(rom_of(self), runs, parameters, None, **options))

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(rom_of(self))

    @cached_property
    def _fronts(self) -> dict[tuple[int, float | None], FamilyFronts]:
        """By variable and threshold. Each keeps what its error bars rest on."""
        return {}


def load(path: str | os.PathLike) -> Any:
    """Open a stored `Model`, `Family` or `Law`. Modes stay on disk, and no source is needed.

    Raises
    ------
    InputError
        If `path` is not a model, or if any part of it is missing.

    Examples
    --------
    >>> import ftr_dask as ftr
    >>> from ftr_dask import cases
    >>> q = cases.moving_disc(40, 41, 20, width=0.03)["q"]
    >>> _ = ftr.pod(q, rank=3, store="pod.zarr")
    >>> ftr.load("pod.zarr").rank
    3
    """
    rom = open_store(path)
    return Law(rom) if rom.law else Family(rom) if rom.runs else Model(rom)
