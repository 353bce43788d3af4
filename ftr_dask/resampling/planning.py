"""Choose the target from a few snapshots, and measure what resampling does to those."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import psutil
import xarray as xr

from ftr_dask.engine.reduction import combined_by, maximised, minimised
from ftr_dask.field import roles
from ftr_dask.field.domains.axes import MODULO
from ftr_dask.field.domains.locating import InGrid
from ftr_dask.field.mesh import MeshGeometry, mesh_of
from ftr_dask.kernels.mesh.rastering import cell_extents
from ftr_dask.kernels.mesh.sites import Sites
from ftr_dask.messages import InputError, listing, size_text
from ftr_dask.resampling.target import Snapshot, Target, TargetAxis, spanned_axes

# Combines a question's answers for some of the snapshots, on the workers.
Probes = Callable[[Callable[[Snapshot], Any]], Any]
Wanted = Sequence[float] | xr.DataArray | None

# A default grid has at most so many times the sites of the largest mesh. A small one may have
# more, up to a size that costs nothing.
_MAX_GROWTH, _MAX_SMALL_GROWTH, _SMALL = 16, 256, 2**18
_BYTES_A_PLACE = 32  # of a snapshot, while it is resampled and measured
_FINEST = "the finest cells' size"
_NESTED = 1e-6  # a smaller change of the values is round-off
_COMPARED = 2**14  # sites, at which the values are read back


class Resampling(NamedTuple):
    """The `target`, a `text` that says what it does, and the values' relative `change`."""

    target: Target
    text: str
    change: float
    outline_moves: bool = False


@dataclass(frozen=True)
class _Extent:
    """Of some meshes, along each axis: their bounds, and the lengths of their cells."""

    low: np.ndarray = minimised()
    high: np.ndarray = maximised()
    finest: np.ndarray = minimised()
    is_spanned: np.ndarray = maximised()
    sites: int = maximised()
    is_radial: np.ndarray = maximised()


@dataclass(frozen=True)
class _Change:
    """The greatest relative changes, and bits of what is `ever` and `always` outside the mesh."""

    integral: float = maximised()
    values: float = maximised()
    ever: np.ndarray = combined_by(np.bitwise_or)
    always: np.ndarray = combined_by(np.bitwise_and)


def plan_resampling(
    probes: Probes, at_points: bool, geometry: MeshGeometry, wanted: Wanted, is_filled: bool
) -> Resampling:
    """With `is_filled`, the user gives a value for what lies outside a mesh."""
    extent: _Extent = probes(_extent)
    if isinstance(wanted, xr.DataArray):
        target, how = target_like(wanted), "as given"
    else:
        target, how = _even_grid(extent, at_points, wanted)
    change: _Change = probes(partial(_change, target))
    if how == _FINEST and not at_points and change.values > _NESTED:
        # Cells that are not in line with the grid then each hold a whole box, and keep their value.
        finer, why = _even_grid(replace(extent, finest=extent.finest / 2), at_points, None)
        if why == _FINEST:
            target, how, change = finer, f"half {_FINEST}", probes(partial(_change, finer))
    target, size = replace(target, attrs=_axis_attrs(geometry, extent)), math.prod(target.shape)
    ever, always = (int(np.bitwise_count(bits).sum()) for bits in (change.ever, change.always))
    if always == size or (ever == size and not is_filled):
        raise InputError(
            f"No point of {target} lies inside the mesh at all times. Check the target, or give "
            "what lies outside a value with --fill."
        )
    text = f"onto {target} ({how}). In a few snapshots, that changed the "
    text += f"integral by up to {change.integral:.1e}, and the " * (not target.mesh)
    text += f"values by up to {change.values:.1e}, relatively"
    if is_filled:
        return Resampling(
            target, text + ". What lies outside the mesh is filled" * bool(ever), change.values
        )
    text += f". {always / size:.1%} of it lies outside the mesh, and is masked" * bool(always)
    if ever > always:
        text += (
            f". The mesh's outline moves: {(ever - always) / size:.1%} is missing at some times. "
            "A model leaves that out at all times, unless you give --fill"
        )
        return Resampling(target, text, change.values, outline_moves=True)
    target = replace(target, packed_mask=zlib.compress(change.ever.data))
    return Resampling(target, text, change.values)


def _axis_attrs(geometry: MeshGeometry, extent: _Extent) -> dict[str, dict[str, Any]]:
    """So that the grid knows what the mesh knew."""
    if extent.is_radial.any():
        geometry = geometry._replace(radial="xyz"[extent.is_radial.argmax()])
    return {
        name: geometry.attrs(name) | ({MODULO: float(length)} if name in geometry.periodic else {})
        for name, length in zip("xyz", extent.high - extent.low)
    }


def target_like(like: xr.DataArray) -> Target:
    if mesh := mesh_of(like):
        return Target(mesh=mesh)
    named = {dim: roles.compass(dim) for dim in like.dims if like.sizes[dim] > 1}
    axes = [
        TargetAxis(name, np.asarray(like[dim], float))
        for dim, name in named.items()
        if name and dim in like.coords and like.indexes[dim].is_unique
    ]
    if not axes or len({axis.name for axis in axes}) < len([*filter(None, named.values())]):
        raise InputError(
            "To resample onto an array's grid, it needs the coordinates x, y or z; it has "
            f"{listing(like.coords) or 'none'}. Rename them, or give a spacing."
        )
    _check_size([len(axis.nodes) for axis in axes])
    return Target(axes)


def _extent(snapshot: Snapshot) -> _Extent:
    cells = snapshot.cells
    low, high, finest = cells.points.min(0), cells.points.max(0), cell_extents(cells)[:, 0]
    is_spanned = np.isin(range(3), spanned_axes(cells))
    is_thick = is_spanned & (finest < 0.99 * (high - low))  # more than one cell
    is_spanned = is_thick if is_thick.any() else is_spanned
    is_radial = np.array([name == snapshot.radial for name in "xyz"])
    return _Extent(low, high, finest, is_spanned, len(snapshot.values), is_radial)


def _even_grid(
    extent: _Extent, at_points: bool, spacing: Sequence[float] | None
) -> tuple[Target, str]:
    """Cell values lie at its boxes' centres, and point values at their corners."""
    spanned = np.flatnonzero(extent.is_spanned)
    lengths, how = (extent.high - extent.low)[spanned], "as given"
    if spacing and len(spacing) not in (1, len(spanned)):
        names = listing("xyz"[k] for k in spanned)
        raise InputError(
            f"--resample has {len(spacing)} values. Give one, or one for each of {names}."
        )
    steps = np.maximum(spacing or extent.finest[spanned], 1e-15 * lengths)
    counts = np.rint(lengths / steps).clip(2)
    if not spacing:
        at_most = max(_MAX_GROWTH * extent.sites, min(_MAX_SMALL_GROWTH * extent.sites, _SMALL))
        finest, how = counts, _FINEST
        while counts.prod() > at_most:  # by halves, which stay in line with nested cells
            is_fine = counts / lengths > 0.7 * (counts / lengths).max()
            counts = np.maximum(np.ceil(counts / (1 + is_fine)), 2)
            how = f"coarser than the finest cells, which would take {_shape(finest)} points"
    _check_size(counts.tolist())
    axes = []
    for k, count in zip(spanned, counts.astype(int)):
        edges = np.linspace(extent.low[k], extent.high[k], count + 1)
        axes.append(TargetAxis("xyz"[k], edges if at_points else (edges[1:] + edges[:-1]) / 2))
    return Target(axes[::-1]), how


def _shape(counts: Any) -> str:
    return " × ".join(f"{count:.0f}" for count in counts)


def _check_size(counts: Sequence[float]) -> None:
    if (need := _BYTES_A_PLACE * math.prod(counts)) > (memory := psutil.virtual_memory().total):
        raise InputError(
            f"A grid of {_shape(counts)} points is too large to resample onto: a snapshot would "
            f"take {size_text(need)}, and there are {size_text(memory)}. Give --resample a wider "
            "spacing."
        )


def _change(target: Target, snapshot: Snapshot) -> _Change:
    found, sites = target.resampled(snapshot), Sites(snapshot.cells, snapshot.at_points)
    outside = np.packbits(np.isnan(found).all(-1))
    values, volumes = np.nan_to_num(snapshot.values.astype(float)), sites.volumes
    chosen = np.arange(0, len(values), len(values) // _COMPARED + 1)
    gaps = _read_back(target, found, sites.positions[chosen]) - values[chosen]
    squares = [np.nansum(volumes[chosen, None] * part**2) for part in (gaps, values[chosen])]
    integral = 0.0
    if not target.mesh:
        for axis in target.axes:
            found = np.tensordot(_lengths(axis, sites), np.nan_to_num(found, copy=False), 1)
        named = ["xyz".index(axis.name) for axis in target.axes]
        across = [k for k in spanned_axes(sites.cells) if k not in named]
        gap = found * np.ptp(sites.bounds[across], axis=1).prod() - volumes @ values
        integral = abs(gap).max() / ((volumes @ abs(values)).max() or 1)
    return _Change(integral, math.sqrt(squares[0] / (squares[1] or 1)), outside, outside)


def _lengths(axis: TargetAxis, sites: Sites) -> np.ndarray:
    """That each node stands for. Point values end with the mesh."""
    edges = (
        axis.edges.clip(*sites.bounds["xyz".index(axis.name)]) if sites.at_points else axis.edges
    )
    return np.diff(edges)[np.argsort(np.argsort(axis.nodes))]


def _read_back(target: Target, found: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The values of a mesh's nearest sites, or those between a grid's nodes."""
    if target.mesh:
        from scipy.spatial import KDTree  # slow to import

        return found[KDTree(target.mesh.sites().positions).query(positions)[1]]
    places = positions[:, ["xyz".index(axis.name) for axis in target.axes]]
    return InGrid(dict(target.axes)).stencil(places).of(found.reshape(-1, found.shape[-1]).T).T
