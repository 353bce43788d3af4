"""Small inputs, and references that share no code with the package."""

import itertools
import subprocess
import sys
from contextlib import chdir, contextmanager

import numpy as np
import xarray as xr
from click.testing import CliRunner

from ftr_dask import progress
from ftr_dask.cli import main


def blob(times=14, ny=30, nx=36):
    """An ellipse that drifts and grows, with a tanh front."""
    t, y, x = np.linspace(0, 1, times), np.linspace(0, 1, ny), np.linspace(0, 1.2, nx)
    T, Y, X = np.ix_(t, y, x)
    phi = np.hypot(X - 0.35 - 0.45 * T, 1.3 * (Y - 0.45 - 0.1 * T**2)) - 0.17 - 0.1 * T
    coords = {"time": ("time", t, {"units": "s"}), "y": y, "x": x}
    return xr.DataArray((1 + np.tanh(phi / 0.04)) / 2, coords, list(coords), "q", {"units": "kg"})


def error(fitted, q, norm=None):
    a, b = (np.nan_to_num(np.asarray(v, float)).reshape(len(q), -1) for v in (fitted, q))
    return np.linalg.norm(a - b, norm) / np.linalg.norm(b, norm)


def from_reference(q):
    """The value of the range that is nearest to zero, if it is over 1% of the range away."""
    low, high = np.nanmin(q), np.nanmax(q)
    nearest = np.clip(0, low, high)
    return float(nearest) if abs(nearest) > 0.01 * (high - low) else 0.0


def truncated(q, rank):
    u, s, vt = np.linalg.svd(np.asarray(q, float).reshape(len(q), -1), full_matrices=False)
    return (u[:, :rank] * s[:rank] @ vt[:rank]).reshape(q.shape)


def ftr_command(*args, cwd=None):
    command = [sys.executable, "-m", "ftr_dask", *map(str, args)]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=240)


def ftr_here(*args, cwd="."):
    """As `ftr_command`, without the seconds that a new process takes."""
    with chdir(cwd):
        done = CliRunner().invoke(main, [*map(str, args)], catch_exceptions=False)
    return subprocess.CompletedProcess(args, done.exit_code, done.stdout, done.stderr)


def nodes(axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def crossings(values, axes, level):
    """Every point at which the linear interpolant meets `level` on a grid line."""
    points, found = nodes(axes).reshape(*values.shape, -1), []
    for a in np.ndindex(values.shape):
        for axis in range(values.ndim):
            b = (*a[:axis], a[axis] + 1, *a[axis + 1 :])
            if b[axis] < values.shape[axis] and (values[a] < level) != (values[b] < level):
                share = (level - values[a]) / (values[b] - values[a])
                found.append(points[a] + share * (points[b] - points[a]))
    return np.array(found)


def segments(values, axes, level):
    """Marching squares, cell by cell. The mean of a saddle's corners decides its centre."""
    points, found = nodes(axes).reshape(*values.shape, 2), []
    for i, j in itertools.product(*[range(n - 1) for n in values.shape]):
        ring = [(i, j), (i, j + 1), (i + 1, j + 1), (i + 1, j)]
        cuts = [
            points[a] + (level - values[a]) / (values[b] - values[a]) * (points[b] - points[a])
            for a, b in zip(ring, ring[1:] + ring[:1])
            if (values[a] < level) != (values[b] < level)
        ]
        centre_below = np.mean([values[corner] for corner in ring]) < level
        if len(cuts) == 4 and (values[i, j] < level) != centre_below:
            cuts = cuts[1:] + cuts[:1]
        found += zip(cuts[::2], cuts[1::2])
    return np.array(found)


def to_segments(points, ends):
    a, along = ends[:, 0], ends[:, 1] - ends[:, 0]
    offset = points[:, None] - a
    share = ((offset * along).sum(-1) / np.maximum((along**2).sum(-1), 1e-300)).clip(0, 1)
    return np.linalg.norm(offset - share[..., None] * along, axis=-1).min(1)


def to_triangles(points, corners):
    best = np.min([to_segments(points, corners[:, pair]) for pair in ([0, 1], [1, 2], [2, 0])], 0)
    for a, b, c in corners:
        basis = np.stack([b - a, c - a], 1)
        weights = np.linalg.lstsq(basis, (points - a).T)[0]
        inside = (weights >= 0).all(0) & (weights.sum(0) <= 1)
        height = np.linalg.norm(points - a - (basis @ weights).T, axis=1)
        best = np.where(inside, np.minimum(best, height), best)
    return best


def passes_shown_by(track):
    """A context in which each pass is tracked by ``track(label, total)``."""
    display = progress.Display()
    display.track = track
    return progress.shown_by(display)


def during(stage, action):
    """A context in which `action` is called once, when the first part of that `stage` is done."""
    pending = [action]

    @contextmanager
    def display(label, total):
        yield lambda: pending.pop()() if pending and label.startswith(stage) else None

    return passes_shown_by(display)
