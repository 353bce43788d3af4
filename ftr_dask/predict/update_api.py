"""`update`, as the public classes call it."""

from typing import Any

from ftr_dask.fitting.jobs.job import Destination
from ftr_dask.model.model import rom_of
from ftr_dask.model.stored_law import StoredLaw
from ftr_dask.predict.api import fitted
from ftr_dask.predict.learning import learned, prepare_law_update
from ftr_dask.predict.stacking import GivenRuns
from ftr_dask.predict.updating import update_of
from ftr_dask.rom.model import ReducedModel


def updated(
    rom: ReducedModel, runs: Any, parameters: Any, drivers: Any, **options: Any
) -> ReducedModel:
    """See `Model.update`."""
    given, time_dim = GivenRuns.of(runs, parameters, drivers), options.pop("time_dim", None)
    destination = Destination(
        *[options.pop(key, None) for key in ("store", "overwrite", "scratch")]
    )
    if not rom.law:
        update = update_of(rom, given, time_dim)
        return rom_of(fitted(update.job(options, destination), update.space))
    for name in options:
        raise TypeError(f"A law's update has no argument '{name}'.")
    return rom_of(learned(prepare_law_update(StoredLaw(rom), given, destination, time_dim)))
