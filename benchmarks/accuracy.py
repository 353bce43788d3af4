"""Errors with the default settings, on fitted snapshots and on others that are projected.

The public data sets are read from the folder in FTR_DATA, and skipped where it is absent.
"""

import os
from pathlib import Path

import numpy as np

import ftr_dask as ftr
from benchmarks.common import table
from ftr_dask import cases

DATA = Path(os.environ.get("FTR_DATA", Path(__file__).parents[2] / "shared" / "data")) / "fronts"
# file, variable, rank, and the targets for the refined errors: fitted, and projected
PUBLIC = [
    ("corrosion_2pits", "phi", 5, 8.1e-4, 8.1e-4),
    ("dendrite_phasepy", "phase", 5, 1.6e-2, 4.9e-2),
    ("wildfire2d_quicfire", "mburnt_integ", 3, 4.1e-2, 2.1e-1),
    ("seaice_ncar_fice", "fice", 10, 7.8e-2, 1.13e-1),
    ("burgers1d_deepxde", "u", 5, None, None),
    ("dambreak_tsunami_lab", "h", 5, None, None),
]
SOLVERS_FLAMES = {"flame_sweep/phi_0.9": "b", "flame_sweep/phi_1.1": "b", "flame_species": "CH4"}


def _error(fitted, q):
    return np.linalg.norm(fitted.values - q.values.astype(float)) / np.linalg.norm(q.values)


def _against(error, target):
    return f"{error:.2e}" + (
        f" ({'≤' if error <= target else 'MISSES'} {target:.2e})" if target else ""
    )


def _row(name, q, rank, fitted_target, projected_target):
    options = {"rank": rank, "weights": "equal"}  # as in the targets, and in `_error`
    errors = ftr.fit(q, **options).errors.isel(rank=-1)
    distance = ftr.fit(q, method="distance", **options).errors["ftr"][-1]
    odd = q[1:-1:2]
    pod, refined = (
        _error(model.inverse_transform(model.transform(odd)), odd)
        for model in (ftr.pod(q[::2], **options), ftr.fit(q[::2], **options))
    )
    fitted = [
        f"{errors['pod']:.2e}",
        f"{distance:.2e}",
        _against(float(errors["ftr"]), fitted_target),
    ]
    return name, rank, *fitted, f"{pod:.2e}", _against(refined, projected_target)


def _rows(disc, flame, vortex):
    for name, variable, *rest in PUBLIC:
        if (DATA / f"{name}.nc").exists():
            yield _row(name, ftr.open_snapshots(DATA / f"{name}.nc", variable).load(), *rest)
    yield _row("moving disc", disc, 3, 1.4e-2, 6.4e-2)
    yield _row("moving disc", disc, 10, 6.1e-4, 9.7e-3)
    yield _row(
        "broad flame", flame, 10, float(ftr.pod(flame, rank=10).errors["pod"][-1]) / 10, None
    )
    yield _row("vortex flame", vortex, 10, None, None)


def _others(disc, flame, vortex):
    between = disc[1:-1:2]
    errors = [
        _error(fit(disc[::2], rank=10).reconstruct(times=between["time"]), between)
        for fit in (ftr.pod, ftr.fit)
    ]
    yield "disc, refined, interpolated to the odd times", *errors
    sets = [("disc", disc, None), ("broad flame at 0.14", flame, 0.14)]
    sets.append(("vortex flame at 0.14", vortex, 0.14))
    for name, variable in SOLVERS_FLAMES.items():
        if (path := DATA.with_name("meshes") / name).exists():
            sets.append((f"{name}, {variable}", ftr.open_snapshots(path, variable), None))
    for name, q, threshold in sets:
        found = ftr.fit(q, rank=10, method="distance", norm="spectral", threshold=threshold).errors
        label = f"{name}, distance, spectral norm (Δf {found.attrs['front_error']:.1e})"
        yield label, float(found["pod"][-1]), float(found["ftr"][-1])


def _meshes():
    species = ["CH4", "O2", "CO2", "H2O", "T"]
    for name, variables, rank in (
        ("kpp_xdmf", ["u"], 5),
        ("flame_sweep/phi_0.9", ["b"], 5),
        ("flame_species", ["CH4"], 5),
        ("dambreak_foam", ["alpha.water"], 10),
        ("flame_species", species, 5),
    ):
        if (path := DATA.with_name("meshes") / name).exists():
            found = ftr.fit(ftr.open_snapshots(path, variables), rank=rank).errors.isel(rank=-1)
            for variable, pod, ours in zip(variables, found["pod"].values, found["ftr"].values):
                yield name, variable, rank, f"{pod:.2e}", f"{ours:.2e}", f"{pod / ours:.3g}"


def run(folder):
    table("On meshes", ["data", "variable", "rank", "POD", "FTR", "POD / FTR"], _meshes())
    disc, flame = (
        cases.moving_disc()["q"].load(),
        ftr.open_snapshots(cases.flame(folder / "flame")).load(),
    )
    vortex = cases.vortex_flame()["fuel"].load()
    header = ["data", "rank", "POD", "distance", "refined", "POD, projected", "refined, projected"]
    table("Relative Frobenius errors", header, _rows(disc, flame, vortex))
    rows = (
        (name, f"{pod:.2e}", f"{ours:.2e}", f"{pod / ours:.2g}")
        for name, pod, ours in _others(disc, flame, vortex)
    )
    table("At rank 10", ["case", "POD", "FTR", "POD / FTR"], rows)
