"""What to tell a user about a model, for the terminal, a notebook, JSON and the report."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.field.vectors import by_variable
from ftr_dask.messages import listing, log, number_text, range_text, size_text
from ftr_dask.model.advice import advice, next_values
from ftr_dask.model.unseen import unseen_error
from ftr_dask.resampling.arrays import RESAMPLED
from ftr_dask.rom.model import LevelSetKind, ReducedModel, Variable
from ftr_dask.rom.tables import attributes
from ftr_dask.store.model_store import stored_bytes

_STARTS = {"distance": "the signed distance", "level_set": "your level set", "pod": "POD"}
_CROSS_VALIDATED = [f"cross_validated_{key}error" for key in ("", "pod_", "spline_")]
_OF_THE_MODEL = [
    "weights",
    "variable",
    "shape",
    "threshold",
    "method",
    "start",
    "rank",
    "norm",
    "svd",
]
_OF_A_VARIABLE = [*_CROSS_VALIDATED, *[f"interpolation_{k}error" for k in ("", "pod_", "spline_")]]
_OF_A_VARIABLE += ["front_error", "validation_error", "validation_pod_error", "cross_validation"]
_OF_A_VARIABLE += ["data_range", "pod_range", "ftr_range", "error_reference", "through", "left_out"]
_OF_A_VARIABLE += ["worst", "unexplained", "front_displacement", "kind", "split", "drift"]
_OF_EACH = ["form", "cross-validated", "held out", "projected", "left out", "advice"]
_BULKY = ("progress", "centres", "separate", "own_scales")
_OUR_ERROR = "FTR's error is "
_EQUAL = 1.02  # errors within this factor are told as alike


def facts(rom: ReducedModel) -> dict[str, Any]:
    """The model's headline figures, as plain values. At the top are those of the lead."""
    each = {variable.label: variable_facts(rom, variable) for variable in rom.variables}
    found = each[rom.lead.label] | {
        "model": public_name(rom.location or ""),
        "model_bytes": stored_bytes(rom.location) if rom.location else 0,
        "data_bytes": sum(own["data_bytes"] for own in each.values()),
    }
    if rom.labels.is_dataset:
        found["variables"] = {
            name: {key: value for key, value in own.items() if key not in _OF_THE_MODEL}
            for name, own in each.items()
        }
    return found


def variable_facts(rom: ReducedModel, variable: Variable) -> dict[str, Any]:
    attrs = attributes(replace(rom, lead_index=list(rom.variables).index(variable)))
    family = {k: v for k, v in attrs.get("family", {}).items() if k not in _BULKY}
    family |= {"is_centred": True} if rom.runs and rom.runs.centres else {}
    found = {key: attrs[key] for key in (*_OF_THE_MODEL, *_OF_A_VARIABLE) if key in attrs} | family
    found |= {
        "error": float(variable.errors[-1]),
        "pod_error": float(variable.pod_errors[-1]),
        "data_bytes": math.prod(rom.shape) * np.dtype(variable.dtype).itemsize,
    }
    return found | {"advice": [] if rom.is_pod else advice(found)}


def title(rom: ReducedModel) -> str:
    names = listing(by_variable({variable.label: variable.attrs for variable in rom.variables}))
    return f"{'POD' if rom.is_pod else 'FTR'} model of {names}, rank {rom.rank}"


def verdict(facts: dict[str, Any]) -> str:
    """Compare the errors in plain words: the unseen ones, if there are any."""
    if not (unseen := unseen_error(facts)):
        return f"{_compared(facts['error'], facts['pod_error'], 'POD')}, on the fitted snapshots"
    first = _compared(unseen.error, unseen.pod, "POD")
    if unseen.spline is None:
        return f"{first}, {unseen.where}"
    second = _compared(unseen.error, unseen.spline, "a spline")
    if unseen.error * _EQUAL < min(unseen.pod, unseen.spline):
        return f"{first}, and {second.removeprefix(_OUR_ERROR)}, {unseen.where}"
    return f"{first}; {second}, {unseen.where}"


def _compared(error: float, other: float, name: str) -> str:
    if max(error, other) < 1e-13 or 1 / _EQUAL <= error / (other or 1e-300) <= _EQUAL:
        return f"FTR and {name} do about equally well"
    if error < other:
        return f"{_OUR_ERROR}{_times(other, error)} smaller than {name}'s"
    return f"{name} does better: its error is {_times(error, other)} smaller than FTR's"


def _times(larger: float, smaller: float) -> str:
    return "over 1000 times" if larger > 999 * smaller else f"{larger / smaller:.3g} times"


def lines(rom: ReducedModel) -> dict[str, str]:
    """The summary, as labelled lines. With debug logging, as by -v, it has further errors."""
    out = {"data": " × ".join(f"{dim} {n}" for dim, n in zip(rom.labels.dims, rom.shape))}
    if rom.labels.masked:
        out["data"] += f", {rom.labels.masked} points masked"
    if text := rom.lead.attrs.get(RESAMPLED):
        out["resampled"] = f"{text}. The errors below do not include that"
    if not rom.is_pod:
        out["method"] = _method(rom) + f", led by {rom.lead.name}" * rom.labels.is_dataset
    if rom.labels.is_dataset:
        out["errors"] = _norm(rom)
        for variable in rom.variables:
            name, alone = variable.label, _of_a_variable(rom, variable)
            fitted = f"fitted, {alone['fitted'].partition(' (')[0]}"
            out[f"  {name}"] = "; ".join(filter(None, [alone.get("verdict"), fitted]))
            shown = _OF_EACH + ["range"] * ("form" in alone)
            out |= {f"  {name}, {key}": alone[key] for key in shown if key in alone}
        out |= _runs(rom)
    else:
        out |= _of_a_variable(rom, rom.lead)
    if (found := facts(rom))["model_bytes"]:
        out["size"] = (
            f"{size_text(found['model_bytes'])}, {found['model_bytes'] / found['data_bytes']:.1%} "
            f"of the input's {size_text(found['data_bytes'])} (uncompressed)"
        )
    return out


def _norm(rom: ReducedModel) -> str:
    settings, weighting = (
        rom.provenance,
        {"volume": "weighted by volume", "own": "with your weights"},
    )
    parts = ["relative", f"{'Frobenius' if settings['norm'] == 'frobenius' else 'spectral'} norm"]
    parts += [weighting[settings["weights"]]] if "weights" in settings else []
    if rom.labels.is_dataset and any(variable.reference for variable in rom.variables):
        parts.append("of the change from each variable's value nearest to zero")
    elif reference := rom.lead.reference:
        parts.append(f"of the change from {number_text(reference, np.ptp(rom.lead.bounds))}")
    return ", ".join(parts)


def _of_a_variable(rom: ReducedModel, variable: Variable) -> dict[str, str]:
    found, scores = variable_facts(rom, variable), variable.scores
    if rom.is_pod:
        return _unseen(rom, found) | {"fitted": f"{found['error']:.2e} ({_norm(rom)})"}
    out = {"form": _form(scores)} if "kind" in scores else {}
    out |= _unseen(rom, found)
    out["fitted"] = f"FTR {found['error']:.2e}, POD {found['pod_error']:.2e} ({_norm(rom)})"
    if "worst" in scores:
        out["fitted"] += f"; the worst value is off by {scores['worst']['error']:.3g}"
    out["verdict"] = verdict(found)
    out |= _further_errors(found) if log.isEnabledFor(logging.DEBUG) else {}
    out |= _runs(rom)
    if found["advice"]:
        out["advice"] = " ".join(found["advice"])
    spans = {"data": variable.bounds, "POD": scores["pod_range"]}
    if front := variable.form.profile:
        spans["FTR within"] = front.values.min(), front.values.max()
    else:
        spans["FTR"] = scores["ftr_range"]
    return out | {"range": "; ".join(f"{k} {range_text(*span)}" for k, span in spans.items())}


def _method(rom: ReducedModel) -> str:
    history, lead = rom.provenance, rom.lead
    if "start" not in history:  # each variable has its own
        return history["method"]
    threshold = number_text(rom.threshold or 0, np.ptp(lead.bounds), 6)
    text = f"{history['method']}, threshold {threshold}"
    if rom.level_set is LevelSetKind.REFINED:
        return f"{text}, {len(history['sweep_errors'])} sweeps from {_STARTS[history['start']]}"
    return f"{text}; with all modes its floor is Δf = {lead.scores['front_error']:.2e}"


def _form(scores: Mapping[str, Any]) -> str:
    level_set, left, right = scores["split"]
    modes = f" ({level_set} modes for φ, {left} and {right} for the states)"
    return scores["kind"] + modes * bool(right)


def _unseen(rom: ReducedModel, facts: dict[str, Any]) -> dict[str, str]:
    if not (unseen := unseen_error(facts)):
        obstacle = facts.get("cross_validation", {}).get("obstacle")
        return {"cross-validated": f"not measured, as {obstacle}"} if obstacle else {}
    through = "" if rom.runs or "through" not in facts else f" (through its {facts['through']})"
    through = through.replace("its transport", "transport")
    parts = [f"FTR {unseen.error:.2e}{through}"] * (not rom.is_pod) + [f"POD {unseen.pod:.2e}"]
    parts += [] if unseen.spline is None else [f"a spline {unseen.spline:.2e}"]
    text = ", ".join([*parts, unseen.where])
    if rom.runs:
        text += f", each {'between' if facts['left_out']['inside'] else 'beyond'} the others"
    if moved := facts.get("front_displacement"):
        text += (
            f"; the front is off by {moved['typical']:.2g} typically and {moved['worst']:.2g} "
            f"at worst ({rom.provenance.get('distances', 'in the units of your level set')})"
        )
    if "drift" in facts:
        text += f"; its integral is off by up to {100 * facts['drift']:.2g}%"
    return {unseen.label: text}


def _further_errors(facts: dict[str, Any]) -> dict[str, str]:
    out = {}
    if facts.get("interpolation_error") and facts.get("cross_validated_error"):
        out["cross-validated"] = f"FTR {facts['cross_validated_error']:.2e}, on a sample of points"
    if "validation_error" in facts:
        out["projected"] = (
            f"FTR {facts['validation_error']:.2e}, POD {facts['validation_pod_error']:.2e}, with "
            "the coefficients taken from each held out snapshot"
        )
    if typical := facts.get("left_out", {}).get("typical"):
        out["left out"] = (
            f"the modes' share is {typical['modes_share']:.2e}, and the interpolation's "
            f"{typical['interpolation_share']:.2e}"
        )
    return out


def _runs(rom: ReducedModel) -> dict[str, str]:
    if not (runs := rom.runs):
        return {}
    count = len(next(iter(runs.parameters.values())))
    ranges = listing(f"{k} {range_text(min(v), max(v), 6)}" for k, v in runs.parameters.items())
    schemes = [", ".join([*runs.scheme, *["at a common centre"] * bool(runs.centres)])]
    schemes += [f"for {name}, {', '.join(own['scheme'])}" for name, own in runs.separate.items()]
    return {
        "runs": f"{count}, with {ranges}",
        "between runs": "; ".join(schemes),
        "scales": listing(f"{name} {scale}" for name, scale in runs.scales.items()),
        "simulate next": listing(next_values(vars(runs))),
    }


def as_text(heading: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([heading, *[f"  {key:<{width}}  {text}" for key, text in rows.items()]])
