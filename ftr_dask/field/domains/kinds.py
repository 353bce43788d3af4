"""The kinds of domain."""

from ftr_dask.field.domains.curvilinear import Curvilinear, declared_positions
from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.domains.grid import Grid
from ftr_dask.field.domains.unstructured import Unstructured
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of
from ftr_dask.settings import GridSettings


def domain_of(field: Field, settings: GridSettings) -> Domain:
    """The domain that `field` lies on."""
    if mesh_of(field.array):
        return Unstructured(field, settings)
    if names := settings.coordinates or declared_positions(field, settings):
        return Curvilinear(field, settings.model_copy(update={"coordinates": names}))
    return Grid(field, settings)
