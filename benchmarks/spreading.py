"""Fronts from other equations than the law's own, by plain finite differences."""

import numpy as np
import xarray as xr
from scipy.ndimage import distance_transform_edt, map_coordinates


def wind_driven_fire(seed, points=128, snapshots=21):
    """Huygens' principle with Richards' ellipses, on patchy fuel, under a wind that turns.

    A point burns once the ellipse of some burning point holds it. The fuel is not given.
    """
    rng, x = np.random.default_rng(seed), np.arange(points) * 4.0
    fuel = 1 + 0.25 * np.sin(x / 45) * np.cos(x[:, None] / 60)
    speed, heading, turning = rng.uniform(1, 4), rng.uniform(0, 2 * np.pi), rng.uniform(-0.6, 0.6)
    times, substeps = np.linspace(0, 400, snapshots), 3
    angles = heading + turning * times / times[-1]
    wind = speed * np.stack([np.cos(angles), np.sin(angles)], 1)
    centre = x.mean() + rng.uniform(-40, 40, 2) - 25 * wind[0]
    phi = rng.uniform(16, 28) - np.hypot(x - centre[0], x[:, None] - centre[1])
    head, back, flank = 0.15 + 0.12 * speed, 0.1, 0.12 + 0.025 * speed
    around, places, fields = (
        np.linspace(0, 2 * np.pi, 48, endpoint=False),
        np.indices(phi.shape),
        [phi],
    )
    dt = times[1] / substeps
    for t in np.arange(dt / 2, times[-1], dt):
        along = (head - back) / 2 + (head + back) / 2 * np.cos(around)
        steps = (
            (along + 1j * flank * np.sin(around))
            * np.exp(1j * np.interp(t, times, angles))
            * dt
            / 4
        )
        sources = (places - fuel * np.array([z.imag, z.real])[:, None, None] for z in steps)
        phi = np.max([map_coordinates(phi, own, order=1, mode="nearest") for own in sources], 0)
        fields.append(phi)
    fine = np.indices((4 * points,) * 2) / 4
    burnt = [map_coordinates(own, fine, order=1, mode="nearest") > 0 for own in fields[::substeps]]
    distances = [distance_transform_edt(own) - distance_transform_edt(~own) for own in burnt]
    q = (1 + np.tanh(np.array(distances)[:, ::4, ::4] / 6)) / 2
    return xr.Dataset(
        {"q": (("time", "y", "x"), q.astype("f4")), "U": (("time", "component"), wind)},
        {"time": times, "y": x, "x": x, "component": ["x", "y"]},
    )


def kernels_in_3d(seed, points=56, snapshots=13):
    """q_t = D Δq + k q² (1 − q) in a periodic box, from three kernels."""
    rng, x = np.random.default_rng(seed), np.arange(points) / points
    diffusivity, rate, steps = 4e-3, 40, 20
    offsets = [[(x - c + 0.5) % 1 - 0.5 for c in centre] for centre in rng.random((3, 3))]
    distances = [np.sqrt(sum(own**2 for own in np.ix_(*each))) for each in offsets]
    q = (1 + np.tanh(np.max(rng.uniform(0.08, 0.12, (3, 1, 1, 1)) - distances, 0) / 0.028)) / 2
    times, fields = np.linspace(0, 0.9, snapshots), [q]
    for _ in range(steps * (snapshots - 1)):
        laplacian = sum(np.roll(q, side, axis) - q for side in (1, -1) for axis in range(3))
        q = q + times[1] / steps * (diffusivity * points**2 * laplacian + rate * q**2 * (1 - q))
        fields.append(q)
    values = np.array(fields[::steps], "f4")
    return xr.Dataset(
        {"q": (("time", "z", "y", "x"), values)}, {"time": times, "z": x, "y": x, "x": x}
    )
