"""Draw docs/flame.png from the files that `make demo` leaves."""

import matplotlib.pyplot as plt

import ftr_dask as ftr
from ftr_dask.model.plots.fields import FIELD
from ftr_dask.workflow.demo import OTHER_SPEEDS, SPEED, predictions

q, *others = (ftr.open_snapshots(f"ftr-demo/runs/speed_{s:g}.nc") for s in (SPEED, *OTHER_SPEEDS))
ours, pod, _ = predictions(ftr.load("ftr-demo/family.zarr"), others)
panels = {
    "a run that neither model saw": q,
    "predicted by FTR, 10 modes": ours,
    "predicted by POD, 10 modes": pod,
}
figure, row = plt.subplots(1, 3, figsize=(9, 2.9), layout="constrained")
for axes, (name, field) in zip(row, panels.items()):
    drawn = axes.imshow(field[16, 18:-18, 16:-16], FIELD, vmin=-0.01, vmax=1.01, origin="lower")
    axes.set(title=name, xticks=[], yticks=[])
figure.colorbar(drawn, ax=row, extend="both", label="fuel", shrink=0.9)
figure.savefig("docs/flame.png", dpi=100, metadata={"Software": None})
