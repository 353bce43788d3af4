"""The data catalog: a name for each run, with the options that read it."""

import inspect
import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import AfterValidator, Field

from ftr_dask import cases
from ftr_dask.engine.location import is_url
from ftr_dask.messages import InputError, suggestion
from ftr_dask.settings import Names, Number, Positive, ReadSettings, Settings, SourceSettings
from ftr_dask.sources.access.urls import anchored
from ftr_dask.workflow.yaml_file import read_settings


def _known_version(version: int) -> int:
    if version != 1:
        raise ValueError(f"this ftr_dask reads version 1, not {version}; upgrade it, or write 1")
    return version


Version = Annotated[int, AfterValidator(_known_version)]
_Case = Literal[
    "advection_1d",
    "moving_disc",
    "merging_spheres",
    "flame",
    "vortex_flame",
    "wildfire",
    "burgers",
    "four_shocks",
]
_Size = Annotated[int, Field(ge=2, le=10**6)]


class CaseParameters(Settings):
    """The parameters of all built-in cases; each takes some of them."""

    points: _Size | None = None
    nx: _Size | None = None
    ny: _Size | None = None
    snapshots: _Size | None = None
    radius: Positive | None = None
    width: Positive | None = None
    beta: Positive | list[Positive] | None = None
    speed: Positive | list[Positive] | None = None
    inflow: Positive | list[Positive] | None = None
    growth: Number | list[Number] | None = None
    dimensions: Annotated[int, Field(ge=1, le=2)] | None = None


class CatalogEntry(SourceSettings):
    """Files at `path`, a table of `runs` with parameters in its `columns`, or a built-in `case`."""

    description: str = ""
    runs: str | None = None
    columns: Names = Field(default_factory=list)
    case: _Case | None = None
    parameters: CaseParameters = CaseParameters()

    @property
    def arguments(self) -> dict[str, Any]:
        return self.parameters.model_dump(exclude_none=True)

    @pydantic.model_validator(mode="after")
    def _files_or_case(self) -> Self:
        if bool(self.path) + bool(self.case) + bool(self.runs) != 1:
            raise ValueError("an entry needs either 'path', 'runs' or 'case'; give one of them")
        if self.columns and not self.runs:
            raise ValueError("columns (--columns) belongs to a table of runs (--runs); remove it")
        if self.case is None:
            if self.arguments:
                raise ValueError("'parameters' belongs to a built-in case; remove it")
            return self
        if reading := sorted(self.model_fields_set & set(ReadSettings.model_fields)):
            raise ValueError(f"'{reading[0]}' applies to files, not to a built-in case; remove it")
        valid = [
            k for k in inspect.signature(getattr(cases, self.case)).parameters if k != "folder"
        ]
        for name in self.arguments.keys() - valid:
            raise ValueError(
                f"{self.case} has no parameter '{name}'. {suggestion(name, valid)[:-1]}"
            )
        return self

    def anchored(self, folder: Path) -> "CatalogEntry":
        """With its paths taken relative to `folder`."""
        paths = [anchor(path, folder) for path in self.path]
        return self.model_copy(
            update={"path": paths, "runs": self.runs and anchor(self.runs, folder)}
        )


class Catalog(Settings):
    version: Version
    datasets: dict[str, CatalogEntry]


def anchor(path: str, folder: Path) -> str:
    """A path as written in a file that lies in `folder`."""
    return anchored(path, folder) if is_url(path) else str(folder / os.path.expanduser(path))


def find_entry(catalog: Path, name: str) -> CatalogEntry:
    """The entry called `name`, after validating the whole catalog."""
    datasets = read_settings(Catalog, catalog).datasets
    if name not in datasets:
        raise InputError(f"{catalog} has no data set '{name}'. {suggestion(name, datasets)}")
    return datasets[name].anchored(catalog.absolute().parent)
