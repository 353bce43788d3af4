"""A whole job as a file describes it: a data set, the fit's settings, a cluster and the outputs."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import pydantic

from ftr_dask.cluster.settings import ClusterSettings
from ftr_dask.settings import FitSettings, Settings, checked
from ftr_dask.workflow.catalog import Entry, Version, anchor, find_entry
from ftr_dask.workflow.yaml_file import read_settings


class WorkflowFit(FitSettings):
    """`level_set` and `front` take a built-in case's own, in place of the computed ones."""

    level_set: Literal["distance", "paraboloid"] | None = None
    front: Literal["analytic"] | None = None


class Outputs(Settings):
    model: str
    reconstruction: str | None = None
    report: str | None = None
    scratch: str | None = None
    overwrite: bool = False


class _WorkflowFile(Settings):
    version: Version = 1
    description: str = ""
    catalog: str | None = None
    dataset: str | None = None
    source: Entry | None = None
    fit: WorkflowFit = WorkflowFit()
    cluster: ClusterSettings = ClusterSettings()
    outputs: Outputs

    @pydantic.model_validator(mode="after")
    def _one_source(self) -> "_WorkflowFile":
        if (self.dataset is None) == (self.source is None):
            raise ValueError("give either 'dataset', a name in the catalog, or 'source', an entry")
        return self


@dataclass(frozen=True)
class Workflow:
    entry: Entry
    fit: WorkflowFit
    cluster: ClusterSettings
    outputs: Outputs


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
    )
