"""The kinds of domain."""

from ftr_dask.field.domain import Domain
from ftr_dask.field.field import Field
from ftr_dask.field.grid import Grid


def domain_of(field: Field) -> Domain:
    """The domain that `field` lies on."""
    return Grid(field)
