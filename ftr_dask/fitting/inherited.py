"""Add to an updated model's errors what its stand-ins had already lost of the old data.

A least-squares residual is orthogonal to any small change of its model, such as the next fit makes.
So the squares of the two errors add up, but for a small correlation.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ftr_dask.fitting.jobs.earlier import EarlierFit
from ftr_dask.rom.model import HeldDiagnostics, ReducedModel, Variable

_CORRELATION = 0.15  # about twice what six updates of moving_spark showed
_WITH_TRANSPORT = 0.5  # which is no least-squares fit
_OF_A_RUN = ("error", "modes_share", "pod_error", "spline_error", "scheme_share")
_BETWEEN_SNAPSHOTS = ("cross_validated_error", "interpolation_error")


def with_inherited_errors(model: ReducedModel, earlier: EarlierFit | None) -> ReducedModel:
    if earlier is None:
        return model
    keys = zip(model.run_numbers.tolist(), model.coefficient_array[model.labels.time].values)
    places = {key: row for row, key in enumerate(zip(earlier.runs.tolist(), earlier.times))}
    kept = np.array([places[key] for key in keys])  # the fit leaves out invalid snapshots
    variables = [_inherited(v, earlier, kept, model.run_numbers) for v in model.variables]
    return replace(model, variables=variables)


def _inherited(
    variable: Variable, earlier: EarlierFit, kept: np.ndarray, runs: np.ndarray
) -> Variable:
    squares, norms = earlier.squares[variable.label][kept], variable.squared_norms
    correlation = _WITH_TRANSPORT if variable.is_transported else _CORRELATION
    squares = squares + 2 * correlation * np.sqrt(squares * variable.squared_errors)
    before, arrays = earlier.scores[variable.label], variable.diagnostics.arrays
    lost = float(np.sqrt(squares.sum() / (norms.sum() or 1)))
    scores = {
        key: np.hypot(value, lost)
        for key, value in variable.scores.items()
        if key.endswith("_error") and value is not None
    }
    if left_out := variable.scores.get("left_out"):
        by_run = np.sqrt(np.bincount(runs, squares) / np.bincount(runs, norms).clip(1e-300))
        scores["left_out"] = _left_out(left_out, by_run, lost)
    elif earlier.only_extends:
        # Stand-ins are smoother than the data, but the old gaps are no easier than they were.
        share = np.sqrt(norms[earlier.rows[kept] >= 0].sum() / (norms.sum() or 1))
        for key in scores.keys() & {*_BETWEEN_SNAPSHOTS}:
            scores[key] = max(scores[key], share * (before.get(key) or 0))
    if (worst := before.get("worst", {})) and worst["error"] > variable.scores["worst"]["error"]:
        for row in np.flatnonzero(earlier.rows[kept] == worst.get("snapshot")).tolist():
            scores["worst"] = worst | {"snapshot": row}
    more = {name: arrays[name] + squares for name in {"squares_ftr", "squares_pod"} & {*arrays}}
    return replace(
        variable.with_scores(scores),
        errors=np.hypot(variable.errors, lost),
        pod_errors=np.hypot(variable.pod_errors, lost),
        diagnostics=HeldDiagnostics(arrays.assign(more), variable.diagnostics.film),
    )


def _left_out(found: dict[str, Any], by_run: np.ndarray, lost: float) -> dict[str, Any]:
    each = {
        key: [
            None if error is None else np.hypot(error, own)
            for error, own in zip(found[key], by_run)
        ]
        for key in _OF_A_RUN
    }
    typical = {key: np.hypot(found["typical"][key], lost) for key in _OF_A_RUN}
    return found | each | {"typical": found["typical"] | typical}
