"""What to tell a user about a model, for the terminal, a notebook, JSON and the report."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ftr_dask.engine.credentials import public_name
from ftr_dask.field.vectors import by_variable
from ftr_dask.messages import listing, log, number_text, percent, range_text, size_text
from ftr_dask.model.advice import advice, next_values
from ftr_dask.model.verdict import Verdict, length_text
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
_OF_A_VARIABLE += ["expected_error"]
_OF_THE_MODEL += ["length_units", "cell_size"]
_BULKY = ("progress", "centres", "separate", "own_scales")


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
    return found | {"verdict": Verdict(found).text, "advice": [] if rom.is_pod else advice(found)}


def title(rom: ReducedModel) -> str:
    names = listing(by_variable({variable.label: variable.attrs for variable in rom.variables}))
    return f"{'POD' if rom.is_pod else 'FTR'} model of {names}, rank {rom.rank}"


def lines(rom: ReducedModel) -> dict[str, str]:
    """The summary, as labelled lines. With debug logging, as by -v, it has each one's details."""
    out = verdict_lines(rom) | details(rom)
    if log.isEnabledFor(logging.DEBUG):
        for variable in rom.variables:
            prefix = f"{variable.label}, " * (len(rom.variables) > 1)
            out |= {prefix + key: text for key, text in _further(rom, variable).items()}
    return out


def verdict_lines(rom: ReducedModel) -> dict[str, str]:
    """What to expect of each variable, its baselines, how that was tested, and any advice."""
    each = {variable.label: Verdict(variable_facts(rom, variable)) for variable in rom.variables}
    lead, data = each[rom.lead.label], "runs" if rom.runs else "snapshots"
    if len(each) == 1:
        out = {"verdict": lead.text, "baselines": lead.baselines(explained=True)}
    else:
        out = {f"verdict, {k}": f"{v.text} {v.baselines(explained=False)}" for k, v in each.items()}
        out["baselines"] = (
            "POD is the best linear model with as many modes, and the spline goes through the "
            f"{data} themselves."
        )
    if unseen := lead.unseen:
        out[unseen.name] = f"The errors were measured on {unseen.method}. {_norm(rom)}"
    out["advice"] = " ".join(shared_advice({name: own.facts for name, own in each.items()}))
    return {key: text for key, text in out.items() if text}


def shared_advice(each: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Each piece once, with the variables that it is for."""
    names: dict[str, list[str]] = {}
    for name, own in each.items():
        for text in own["advice"]:
            names.setdefault(text, []).append(name)
    return [f"For {listing(own)}: " * (len(own) < len(each)) + text for text, own in names.items()]


def details(rom: ReducedModel) -> dict[str, str]:
    """What the model is."""
    out = {"data": " × ".join(f"{dim} {n}" for dim, n in zip(rom.labels.dims, rom.shape))}
    if rom.labels.masked:
        out["data"] += f", {rom.labels.masked} points masked"
    if text := rom.lead.attrs.get(RESAMPLED):
        out["resampled"] = f"{text}. The errors do not include that"
    out |= _runs(rom)
    if not rom.is_pod:
        out["method"] = _method(rom) + f", led by {rom.lead.name}" * (len(rom.variables) > 1)
    if kinds := [
        variable.scores["kind"] for variable in rom.variables if "kind" in variable.scores
    ]:
        by_kind = {kind: [n for n, own in zip(rom.names, kinds) if own == kind] for kind in kinds}
        out["form"] = "; ".join(
            f"{listing(names)}: " * (len(by_kind) > 1) + k for k, names in by_kind.items()
        )
    if len(rom.variables) == 1:
        out["fitted"] = _fitted(rom, rom.lead)
    if (found := facts(rom))["model_bytes"]:
        out["size"] = (
            f"{size_text(found['model_bytes'])}, "
            f"{percent(found['model_bytes'] / found['data_bytes'])} "
            f"of the input's {size_text(found['data_bytes'])} (uncompressed)"
        )
    return out


def _norm(rom: ReducedModel) -> str:
    """What the errors are a share of."""
    whole = "the field's norm"
    if len(rom.variables) > 1 and any(variable.reference for variable in rom.variables):
        whole = "the change from each variable's value nearest to zero"
    elif reference := rom.lead.reference:
        whole = f"the change from {number_text(reference, np.ptp(rom.lead.bounds))}"
    weighting = {"volume": ", weighted by volume", "own": ", with your weights"}
    return f"They are shares of {whole}{weighting.get(rom.provenance.get('weights', ''), '')}."


def _fitted(rom: ReducedModel, variable: Variable) -> str:
    text = f"The error is {percent(variable.errors[-1])} on the snapshots that the model has seen"
    text += ", in the spectral norm" * (rom.provenance["norm"] == "spectral")
    return (
        f"{text}." if rom.is_pod else f"{text}, where POD has {percent(variable.pod_errors[-1])}."
    )


def _method(rom: ReducedModel) -> str:
    history, lead = rom.provenance, rom.lead
    if "start" not in history:  # each variable has its own
        return history["method"]
    threshold = number_text(rom.threshold or 0, np.ptp(lead.bounds), 6)
    text = f"{history['method']}, threshold {threshold}"
    if rom.level_set is LevelSetKind.REFINED:
        return f"{text}, {len(history['sweep_errors'])} iterations from {_STARTS[history['start']]}"
    return f"{text}; with all modes its floor is Δf = {percent(lead.scores['front_error'])}"


def _further(rom: ReducedModel, variable: Variable) -> dict[str, str]:
    found, out = variable_facts(rom, variable), {"fitted": _fitted(rom, variable)}
    if rom.is_pod:
        return out
    if worst := found.get("worst"):
        out["worst value"] = f"off by {worst['error']:.3g}"
    if moved := found.get("front_displacement"):
        out["worst front"] = f"off by {length_text(moved['worst'], found)} where it was left out"
    if "drift" in found:
        out["integral"] = f"off by up to {percent(found['drift'])} where it was left out"
    if "validation_error" in found:
        out["projected"] = (
            f"FTR {percent(found['validation_error'])}, "
            f"POD {percent(found['validation_pod_error'])}, with "
            "the coefficients taken from each held out snapshot"
        )
    if typical := found.get("left_out", {}).get("typical"):
        out["left out"] = (
            f"the modes' share is {percent(typical['modes_share'])}, and the interpolation's "
            f"{percent(typical['interpolation_share'])}"
        )
    if not rom.runs and "through" in found:
        out["interpolated"] = f"through {found['through']}"
    front = variable.form.profile
    ours = (front.values.min(), front.values.max()) if front else found["ftr_range"]
    spans = {"data": variable.bounds, "POD": found["pod_range"], "FTR": ours}
    return out | {"range": "; ".join(f"{k} {range_text(*span)}" for k, span in spans.items())}


def _runs(rom: ReducedModel) -> dict[str, str]:
    if not (runs := rom.runs):
        return {}
    ranges = [
        f"{name} {range_text(min(values), max(values), 6)}"
        + " (log scale)" * (runs.scales[name] == "log")
        for name, values in runs.parameters.items()
    ]
    count = len(next(iter(runs.parameters.values())))
    centred = "; compared at a common centre" * bool(runs.centres)
    return {
        "runs": f"{count}, with {listing(ranges)}{centred}",
        "simulate next": listing(next_values(vars(runs))),
    }


def as_text(heading: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([heading, *[f"  {key:<{width}}  {text}" for key, text in rows.items()]])
