"""A stored model's modes, and the domain that they lie on."""

from ftr_dask.field.domains.kinds import domain_of
from ftr_dask.field.domains.locating import Locator
from ftr_dask.field.field import Field
from ftr_dask.model.transform import WeightedModes
from ftr_dask.settings import GridSettings
from ftr_dask.store.model_store import Stored


def modes_of(stored: Stored) -> WeightedModes:
    return WeightedModes(
        stored["modes"].data, stored["weights"].data if "weights" in stored else None
    )


def metric_settings(stored: Stored) -> GridSettings:
    attrs = stored.attrs
    return GridSettings(
        periodic=attrs["periodic"], spacing=attrs["spacing"], coordinates=attrs.get("positions", [])
    )


def locator_for(stored: Stored) -> Locator:
    settings = metric_settings(stored)
    return domain_of(Field(stored["modes"], None)).locator(settings)
