"""The script that a user would write without ftr_dask: ``python baseline.py FILE RANK``."""

import json
import sys

import netCDF4
import numpy as np
import skfmm

with netCDF4.Dataset(sys.argv[1]) as file:
    file.set_auto_mask(False)
    q, dx = file["q"][:], float(file["x"][1] - file["x"][0])
rank = int(sys.argv[2])

phi = np.stack([skfmm.distance(snapshot - 0.5, dx=dx).astype(q.dtype) for snapshot in q])
q, phi = q.reshape(len(q), -1).T, phi.reshape(len(q), -1).T
u, s, vt = np.linalg.svd(phi, full_matrices=False)
truncated = u[:, :rank] * s[:rank] @ vt[:rank]
pod = np.linalg.svd(q, full_matrices=False)[1].astype(float)

band = abs(phi) < 64 * dx
counts, edges = np.histogram(phi[band], 640)
means = np.histogram(phi[band], edges, weights=q[band].astype(float))[0] / counts
fitted = np.interp(truncated, (edges[1:] + edges[:-1]) / 2, means)
error = np.linalg.norm(q - fitted) / np.linalg.norm(pod)
print(json.dumps({"error": error, "pod_error": np.linalg.norm(pod[rank:]) / np.linalg.norm(pod)}))
