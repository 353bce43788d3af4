"""Draw docs/flame.png from the files that `make demo` leaves."""

import matplotlib.pyplot as plt

import ftr_dask as ftr
from ftr_dask.model.plots.fields import FIELD

q = ftr.open_snapshots("ftr-demo/runs/speed_0.2.nc")
panels = {
    "simulation": q,
    "FTR, 10 modes": ftr.load("ftr-demo/flame.zarr").reconstruct(),
    "POD, 10 modes": ftr.pod(q, rank=10).reconstruct(),
}
figure, row = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
for axes, (name, field) in zip(row, panels.items()):
    drawn = axes.imshow(field[21, 30:-30, 25:-25], FIELD, vmin=-0.01, vmax=1.01, origin="lower")
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(drawn, ax=row, extend="both", label="fuel", shrink=0.9)
figure.savefig("docs/flame.png", dpi=100, metadata={"Software": None})
