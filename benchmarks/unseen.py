"""Errors at the snapshots 6, 10, 14, …, from a fit of the others with nothing set but rank 10."""

from functools import partial

import numpy as np
from scipy.interpolate import CubicSpline

import ftr_dask as ftr
from benchmarks.accuracy import DATA
from benchmarks.common import table
from ftr_dask import cases
from ftr_dask.field.clock import as_numbers

RANK = 10
TARGETS = {
    "moving_disc": 3e-3,
    "vortex_flame": 2.7e-3,
    "kpp_xdmf, u": 2e-3,
    "flame_sweep/phi_0.9, b, from 2": 1.8e-2,
    "flame_species, CH4": 3e-2,
}
# path, variables, and the first snapshot to take
PUBLIC = [
    ("fronts/corrosion_2pits.nc", "phi", 0),
    ("fronts/dendrite_phasepy.nc", "phase", 0),
    ("fronts/seaice_ncar_fice.nc", "fice", 0),
    ("fronts/drop_basilisk.nc", "f1 f2", 0),
    ("fronts/burgers1d_deepxde.nc", "u", 0),
    ("meshes/kpp_xdmf", "u", 0),
    ("meshes/flame_sweep/phi_0.9", "b", 2),
    *[(f"meshes/flame_sweep/phi_{ratio}", "b T", 0) for ratio in (0.7, 0.8, 0.9, 1.0, 1.1)],
    ("meshes/flame_species", "CH4 O2 T Qdot", 0),
    ("meshes/dambreak_foam", "alpha.water p_rgh", 0),
    ("meshes/dambreak_vtk/dambreak.vtm.series", "alpha.water", 0),
    ("meshes/flood_dflowfm_ugrid.nc", "Mesh2D_waterdepth", 0),
    ("meshes/runup_anuga.sww", "stage", 0),
    ("shocks/shock_tube", "rho p T", 0),
    ("shocks/forward_step", "rho p T", 0),
    ("shocks/sedov.nc", "rho p u", 0),
    ("shocks/flame_state", "b T", 0),  # p is all but uniform in space, and is refused
]


def _public(path, variable, first):
    q = ftr.open_snapshots(DATA.parent / path, variable).load()[first:]
    return q[q.notnull().any(q.dims[1:]).values]


def series():
    """By name, a function that gives each series."""
    found = {
        "moving_disc": lambda: cases.moving_disc(snapshots=40)["q"].load(),
        "vortex_flame": lambda: cases.vortex_flame(points=160)["fuel"].load(),
        "advection_1d": lambda: cases.advection_1d()["q"].load(),
    }
    for path, variables, first in PUBLIC:
        for variable in variables.split() if (DATA.parent / path).exists() else ():
            name = f"{path.partition('/')[2]}, {variable}" + f", from {first}" * bool(first)
            found[name] = partial(_public, path, variable, first)
    return found


def _error(found, q):
    found, q = (np.nan_to_num(np.asarray(values, float)) for values in (found, q))
    return np.linalg.norm(found - q) / np.linalg.norm(q)


def measured(q):
    """The model, its fitted error, and the unseen errors of it, of POD and of a spline."""
    unseen, dim = np.arange(6, len(q) - 1, 4), q.dims[0]
    seen, truth = q.drop_isel({dim: unseen}), q[unseen]
    model, pod = ftr.fit(seen, rank=RANK), ftr.pod(seen, rank=RANK)
    known, wanted = (as_numbers(part[dim].values, q[dim].values[0]) for part in (seen, truth))
    fields = [each.reconstruct(times=truth[dim]) for each in (model, pod)]
    fields.append(CubicSpline(known, np.nan_to_num(seen.values.astype(float)))(wanted))
    return model, _error(model.reconstruct(), seen), *[_error(field, truth) for field in fields]


def _against(figure, is_met):
    return figure if is_met else f"{figure} MISSES"


def _row(name, q):
    model, fitted, unseen, pod, spline = measured(q)
    bound, stated = min(pod, np.hypot(spline, fitted)), model.attrs["cross_validated_error"]
    return (
        name,
        *[f"{error:.1e}" for error in (fitted, pod, spline)],
        _against(f"{unseen:.1e}", unseen <= TARGETS.get(name, np.inf)),
        _against(f"{unseen / bound:.2f}", unseen <= 1.15 * bound),
        _against(f"{stated / unseen:.1f}", 0.5 <= stated / unseen <= 6),
        model.attrs["through"],
    )


def run(folder):
    header = [
        "data",
        "fitted",
        "POD",
        "spline",
        "FTR",
        "over the bound",
        "stated / true",
        "through",
    ]
    rows = (_row(name, get()) for name, get in series().items())
    table("Relative Frobenius errors at unseen times", header, rows)
