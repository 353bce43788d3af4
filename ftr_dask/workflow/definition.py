"""A whole job as a file describes it: a data set, the fit's settings, a cluster and the outputs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import pydantic
import xarray as xr
from pydantic import BeforeValidator, Field

from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.messages import InputError
from ftr_dask.model.expansion import Expansion
from ftr_dask.model.fitted_times import FittedTimes
from ftr_dask.model.forecast import forecast
from ftr_dask.predict.forecast import family_forecast
from ftr_dask.predict.predictor import Predictor
from ftr_dask.rom.model import ReducedModel
from ftr_dask.settings import (
    CompressSettings,
    FitSettings,
    Names,
    Number,
    Positive,
    S,
    Scales,
    Settings,
    assignments,
    checked,
)
from ftr_dask.workflow.catalog import CatalogEntry, Version, anchor, find_entry
from ftr_dask.workflow.yaml_file import read_settings


class WorkflowFit(FitSettings, Scales):
    """`level_set` and `front` take a built-in case's own, in place of the computed ones."""

    level_set: Literal["distance", "paraboloid"] | None = None
    front: Literal["analytic"] | None = None


class Predict(Settings):
    """The parameter values `at` which to predict, and the `times`.

    A law also takes the file of a `start`, and that of its `drivers` if it is another.
    """

    at: Annotated[dict[str, Number], BeforeValidator(assignments)] = Field(default_factory=dict)
    times: Names = Field(default_factory=list)
    start: str | None = None
    drivers: str | None = None


class Measure(Settings):
    """The front of a family, `at` some parameter values or for the table of `samples`."""

    at: Annotated[dict[str, Number], BeforeValidator(assignments)] = Field(default_factory=dict)
    samples: str | None = None
    times: Names = Field(default_factory=list)
    threshold: Number | None = None
    variable: str | None = None


class Learn(Settings):
    """`drivers` names variables in the runs' files. See `learn`."""

    drivers: Names = Field(default_factory=list)
    threshold: Number | None = None
    lead: str | None = None


class UpdateRequest(Settings):
    """The stored `model` that the source is added to. One new run may be `at` these values."""

    model: str
    at: Annotated[dict[str, Number], BeforeValidator(assignments)] = Field(default_factory=dict)


class ForecastRequest(Settings):
    """The `times` to forecast, or so many `steps`; for a family, `at` these parameter values."""

    at: Annotated[dict[str, Number], BeforeValidator(assignments)] = Field(default_factory=dict)
    times: Names = Field(default_factory=list)
    steps: Annotated[int, Field(ge=1, le=10**6)] | None = None

    @pydantic.model_validator(mode="after")
    def _one_of_them(self) -> "ForecastRequest":
        if bool(self.times) == bool(self.steps):
            raise ValueError("give either times (--times) or steps (--steps)")
        return self

    def expansion(self, rom: ReducedModel) -> Expansion:
        axis = FittedTimes.of(rom.coefficient_array, repeats=True)
        if not rom.runs:
            if self.at:
                raise InputError(
                    "This is the model of one run, with no parameters. Leave out --at."
                )
            return forecast(rom, axis.next_steps(self.steps) if self.steps else self.times)
        predictor = Predictor(rom)
        known = predictor.shared_times()
        shared = FittedTimes.of(xr.DataArray(known, {"time": known}))
        times = shared.next_steps(self.steps) if self.steps else self.times
        return family_forecast(predictor, self.at, times)


def _with_a_key(given: Any) -> Any:
    return {"model": given} if isinstance(given, str) else given


def _sizes(given: Any) -> Any:
    """One size, or ``name=size`` for each variable, as the flags give them."""
    if not isinstance(given, list):
        return given
    return given[0] if len(given) == 1 and "=" not in str(given[0]) else assignments(given)


class Calibrate(Settings):
    """The file of what was `observed`, and the standard deviation of its `noise`."""

    observed: str
    noise: Annotated[Positive | dict[str, Positive], BeforeValidator(_sizes)]


class Outputs(Settings):
    model: str | None = None
    compressed: str | None = None
    reconstruction: str | None = None
    prediction: str | None = None
    forecast: str | None = None
    quantities: str | None = None
    probes: str | None = None
    calibration: str | None = None
    report: str | None = None
    scratch: str | None = None
    overwrite: bool = False


class _WorkflowFile(Settings):
    version: Version = 1
    description: str = ""
    catalog: str | None = None
    dataset: str | None = None
    source: CatalogEntry | None = None
    fit: WorkflowFit = WorkflowFit()
    learn: Learn | None = None
    update: Annotated[UpdateRequest | None, BeforeValidator(_with_a_key)] = None
    cluster: ClusterSettings = ClusterSettings()
    predict: Predict | None = None
    forecast: ForecastRequest | None = None
    compress: CompressSettings | None = None
    probe: dict[str, list[Number]] | None = None
    measure: Measure | None = None
    calibrate: Calibrate | None = None
    outputs: Outputs

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> "_WorkflowFile":
        if (self.dataset is None) == (self.source is None):
            raise ValueError("give either 'dataset', a name in the catalog, or 'source', an entry")
        if not self.outputs.model:
            rest = {key for key, value in self.outputs if value} - {"scratch", "overwrite"}
            if rest != {"compressed"} or "fit" in self.model_fields_set:
                raise ValueError("'outputs.model' is missing; only 'compress' does without it")
        others = {
            "fit",
            "forecast",
            "compress",
            "probe",
            "measure",
            "calibrate",
        } & self.model_fields_set
        others |= {key for key in ("reconstruction", "quantities") if getattr(self.outputs, key)}
        if self.learn and others:
            raise ValueError(
                f"'{min(others)}' does not go with 'learn'; give it a workflow of its own"
            )
        if self.update and (self.learn or self.compress):
            raise ValueError("'update' keeps the model's kind; leave out 'learn' and 'compress'")
        if self.predict and not self.update and bool(self.learn) != bool(self.predict.start):
            raise ValueError("'predict.start' and 'learn' go together; give both or neither")
        if self.measure and not self.outputs.quantities:
            raise ValueError("'measure' needs 'outputs.quantities'; add it")
        pairs = {"predict": "prediction", "forecast": "forecast", "compress": "compressed"}
        pairs |= {"probe": "probes", "calibrate": "calibration"}
        for key, output in pairs.items():
            if (getattr(self, key) is None) != (getattr(self.outputs, output) is None):
                raise ValueError(
                    f"'{key}' and 'outputs.{output}' go together; give both or neither"
                )
        return self


@dataclass(frozen=True)
class Workflow:
    entry: CatalogEntry
    fit: WorkflowFit
    cluster: ClusterSettings
    outputs: Outputs
    predict: Predict | None
    forecast: ForecastRequest | None
    compress: CompressSettings | None
    probe: dict[str, list[float]] | None
    calibrate: Calibrate | None
    learn: Learn | None
    measure: Measure | None
    update: UpdateRequest | None


def read_workflow(
    description: Path | dict[str, Any], cluster_flags: dict[str, Any], output_flags: dict[str, Any]
) -> Workflow:
    """Validate a workflow file, or the content of one. Flags that are set override it."""
    if isinstance(description, Path):
        file, folder = read_settings(_WorkflowFile, description), description.absolute().parent
    else:
        file, folder = checked(_WorkflowFile, description), Path()
    if file.source is not None:
        entry = file.source.anchored(folder)
    else:
        near = [place / "data_catalog.yaml" for place in (folder, folder.parent)]
        catalog = (
            anchor(file.catalog, folder)
            if file.catalog
            else next(filter(Path.exists, near), near[0])
        )
        entry = find_entry(Path(catalog), file.dataset or "")
    cluster = file.cluster
    if cluster.scheduler_file:
        cluster = cluster.model_copy(
            update={"scheduler_file": anchor(cluster.scheduler_file, folder)}
        )
    outputs = {k: anchor(v, folder) if isinstance(v, str) else v for k, v in file.outputs}
    return Workflow(
        entry,
        file.fit,
        checked(ClusterSettings, cluster.overridden(cluster_flags)),
        checked(Outputs, outputs | {key: value for key, value in output_flags.items() if value}),
        _anchored(file.predict, folder, "start", "drivers"),
        file.forecast,
        file.compress,
        file.probe,
        _anchored(file.calibrate, folder, "observed"),
        file.learn,
        _anchored(file.measure, folder, "samples"),
        _anchored(file.update, folder, "model"),
    )


def _anchored(settings: S | None, folder: Path, *keys: str) -> S | None:
    """With the paths under these `keys` counted from that `folder`."""
    paths = {key: anchor(path, folder) for key in keys if (path := getattr(settings, key, None))}
    return settings and settings.model_copy(update=paths)
