"""A model that holds all its arrays, and so needs no store."""

from dataclasses import replace

from ftr_dask.field.mesh import Mesh
from ftr_dask.form.transport import Transport
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel, Variable
from ftr_dask.store.stored_arrays import HeldArray, StoredArray, StoredMatrix

_MAX_BYTES = 2**27  # of the modes of a stored model; a larger one travels as its path


def for_pickling(model: ReducedModel) -> ReducedModel:
    """Whole, unless it is large and has a store that will last. It has no cached results."""
    size = model.modes.height * model.modes.layout.edges[-1] * model.modes.dtype.itemsize
    is_whole = model.location and (model.is_temporary or size <= _MAX_BYTES)
    return _in_memory(model) if is_whole else replace(model)


def _in_memory(model: ReducedModel) -> ReducedModel:
    modes, labels = model.modes, model.labels
    assert isinstance(modes, StoredMatrix)
    array, weights = (a and HeldArray(a[...], a.chunks) for a in (modes.array, modes.weight_array))
    assert array
    if mesh := labels.mesh:
        labels = replace(
            labels, mesh=replace(Mesh.of(mesh.load(), mesh.location), geometry=mesh.geometry)
        )
    return replace(
        model,
        modes=StoredMatrix(array, modes.space_dimensions, weights),
        variables=[*map(_held, model.variables)],
        labels=labels,
        location=None,
    )


def _held(variable: Variable) -> Variable:
    form, diagnostics = variable.form, variable.diagnostics
    if isinstance(form, Transport) and isinstance(form.displacements, StoredArray):
        form = replace(form, displacements=form.displacements[...])
    return replace(
        variable, form=form, diagnostics=HeldDiagnostics(diagnostics.arrays, diagnostics.film)
    )
