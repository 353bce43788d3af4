"""A whole job from YAML: the catalog, the workflow file, and running it."""

from ftr_dask.workflow.definition import read_workflow
from ftr_dask.workflow.runner import dry_run, run

__all__ = ["dry_run", "read_workflow", "run"]
