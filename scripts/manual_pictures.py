"""Draw docs/refinement.png and docs/prediction.png."""

import matplotlib.pyplot as plt
import numpy as np

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.model.plots.curves import DATA, FTR, POD

SAVING = {"dpi": 100, "metadata": {"Software": None}}


def refinement():
    """A sketch: two level sets that give one point the same snapshots."""
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
    t, snapshots = np.linspace(0, 1, 400), np.linspace(0, 1, 9)

    def steady(t):
        return 30 * (t - 0.53)

    def wild(t):
        return steady(t) + 7 * np.sin(8 * np.pi * t) * np.exp(-(((t - 0.53) / 0.4) ** 2))

    for phi, colour, label in ((wild, POD, "without the prior"), (steady, FTR, "with it")):
        left.plot(t, phi(t), color=colour, label=label)
        right.plot(t, (1 + np.tanh(phi(t))) / 2, color=colour)
    left.axhspan(-2, 2, color=DATA, alpha=0.15, label="the front: f is not flat")
    right.plot(snapshots, (1 + np.tanh(steady(snapshots))) / 2, "o", color=DATA, label="snapshots")
    left.set(xlabel="time", ylabel="φ at one point")
    right.set(xlabel="time", ylabel="q = f(φ) there")
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig("docs/refinement.png", **SAVING)


def prediction():
    """Measured: a small flame, fitted at five speeds and predicted at others."""

    def run(speed):
        return cases.vortex_flame(speed, points=64, snapshots=30)["fuel"].load()

    speeds, others = [0.1, 0.14, 0.18, 0.22, 0.26], np.linspace(0.085, 0.275, 20)
    family = ftr.fit_parametric([*map(run, speeds)], {"speed": speeds}, rank=16)
    predicted = [family.predict({"speed": speed}) for speed in others]
    true = [np.linalg.norm(q - run(s)) / np.linalg.norm(run(s)) for q, s in zip(predicted, others)]
    figure, axes = plt.subplots(figsize=(9, 3), layout="constrained")
    axes.semilogy(others, true, ".-", color=DATA, label="the true error")
    expected = [q.attrs["expected_error"] for q in predicted]
    axes.semilogy(others, expected, color=FTR, label="expected_error")
    axes.semilogy(speeds, family.left_out["error"], "s", color=POD, label="a run, when left out")
    axes.set(xlabel="burning speed; the ticks are the runs", ylabel="relative error", xticks=speeds)
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    figure.savefig("docs/prediction.png", **SAVING)


refinement()
prediction()
