"""Draw the manual's pictures into docs/."""

import matplotlib.pyplot as plt
import numpy as np

import ftr_dask as ftr
from ftr_dask import cases
from ftr_dask.model.plots.curves import DATA, FTR, POD

SAVING = {"dpi": 100, "metadata": {"Software": None}}


def idea():
    """A sketch: a step, its level set and its profile."""
    figure, (field, level_set, profile) = plt.subplots(1, 3, figsize=(9, 2.7), layout="constrained")
    x, phi = np.linspace(0, 1, 400), np.linspace(-0.15, 0.15, 200)
    for place, alpha in ((0.25, 0.35), (0.5, 0.65), (0.75, 1)):
        field.plot(x, cases.tanh_front(0.02)(place - x), color=DATA, alpha=alpha)
        level_set.plot(x, place - x, color=FTR, alpha=alpha)
    level_set.axhline(0, color=DATA, lw=0.5)
    profile.plot(phi, cases.tanh_front(0.02)(phi), color=FTR)
    field.set(xlabel="x", ylabel="q", title="the field at three times")
    level_set.set(xlabel="x", ylabel="φ", title="its level set, of rank 2")
    profile.set(xlabel="φ", ylabel="f(φ)", title="the profile")
    figure.savefig("docs/idea.png", **SAVING)


def reached():
    """Measured: a small flame whose burning speed is uncertain."""
    speeds, draws = [0.14, 0.18, 0.22, 0.26], np.random.default_rng(0).normal(0.2, 0.015, 200)
    runs = [cases.vortex_flame(speed, points=96, snapshots=20)["fuel"] for speed in speeds]
    family = ftr.fit_parametric(runs, {"speed": speeds}, rank=10)
    arrival = family.front_quantities({"speed": draws})["arrival"].load()
    figure, row = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
    for axes, time in zip(row, (0.25, 0.5, 1)):
        drawn = axes.imshow((arrival <= time).mean("sample"), "cividis", origin="lower")
        axes.set(title=f"time = {time}", xticks=[], yticks=[])
    figure.colorbar(drawn, ax=row, label="probability of arrival")
    figure.savefig("docs/reached.png", **SAVING)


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


idea()
reached()
refinement()
prediction()
