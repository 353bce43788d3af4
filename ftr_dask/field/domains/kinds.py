"""The kinds of domain."""

from ftr_dask.field.domains.domain import Domain
from ftr_dask.field.domains.grid import Grid
from ftr_dask.field.domains.unstructured import Unstructured
from ftr_dask.field.field import Field
from ftr_dask.field.mesh import mesh_of


def domain_of(field: Field) -> Domain:
    """The domain that `field` lies on."""
    return Unstructured(field) if mesh_of(field.array) else Grid(field)
