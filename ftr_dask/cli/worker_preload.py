"""Imported by the fork server alone, so that each worker starts with all of this loaded."""

from importlib import import_module

from ftr_dask.cli.startup import lasting_objects

with lasting_objects():
    import_module("distributed")
    import_module("ftr_dask.stages.publish")
    import_module("numba.core.registry").cpu_target.target_context.refresh()
