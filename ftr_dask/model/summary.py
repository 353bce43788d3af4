"""What to tell a user about a model, for the terminal, a notebook, JSON and the report."""

import math
from typing import Any

import numpy as np

from ftr_dask.field.vectors import by_variable
from ftr_dask.form.method import Method
from ftr_dask.form.one_front import front_of
from ftr_dask.messages import listing, number_text, range_text, size_text
from ftr_dask.model.advice import advice, next_values
from ftr_dask.resampling.arrays import RESAMPLED
from ftr_dask.sources.access.credentials import public_name
from ftr_dask.store.model_store import Stored, stored_bytes

_STARTS = {"distance": "the signed distance", "level_set": "your level set", "pod": "POD"}
_CROSS_VALIDATED = [f"cross_validated_{key}error" for key in ("", "pod_", "spline_")]
_OF_EACH = ["form", "cross-validated", "held out", "projected", "left out", "advice"]
_OUR_ERROR = "FTR's error is "
_EQUAL = 1.02  # errors within this factor are told as alike


def facts(stored: Stored) -> dict[str, Any]:
    """The model's headline figures, as plain values."""
    if views := stored.variables():
        each = {name: facts(view) for name, view in views.items()}
        shared = (
            "shape",
            "threshold",
            "method",
            "start",
            "rank",
            "norm",
            "svd",
            "model",
            "model_bytes",
            "weights",
            "variable",
        )
        apart = {
            name: {k: v for k, v in found.items() if k not in shared}
            for name, found in each.items()
        }
        total = sum(found["data_bytes"] for found in each.values())
        return each[stored.attrs["variable"]] | {"variables": apart, "data_bytes": total}
    attrs = stored.attrs
    keys = ["weights", "variable", "shape", "threshold", "method", "start", "rank", "norm", "svd"]
    keys += ["front_error", "validation_error", "validation_pod_error", "data_range", "pod_range"]
    keys += [
        "interpolation_error",
        "interpolation_pod_error",
        "interpolation_spline_error",
        *_CROSS_VALIDATED,
        "cross_validation",
        "through",
        "left_out",
        "worst",
        "unexplained",
        "front_displacement",
        "kind",
        "split",
        "ftr_range",
        "error_reference",
    ]
    pod_error = float(stored["errors_pod"][-1])
    family = {k: v for k, v in attrs.get("family", {}).items() if k not in ("progress", "centres")}
    family |= {"is_centred": True} if "centres" in attrs.get("family", {}) else {}
    found = (
        {key: attrs[key] for key in keys if key in attrs}
        | family
        | {
            "error": float(stored["errors_ftr"][-1]) if "errors_ftr" in stored else pod_error,
            "pod_error": pod_error,
            "model": public_name(stored.path),
            "model_bytes": stored_bytes(stored.path),
            "data_bytes": math.prod(attrs["shape"]) * np.dtype(attrs["variable_dtype"]).itemsize,
        }
    )
    return found | {"advice": advice(found)}


def title(stored: Stored) -> str:
    attrs = stored.attrs
    kind = "FTR" if stored.method.has_level_set else "POD"
    each = {view.attrs["variable"] or "q": view.attrs["variable_attrs"] for view in stored.each()}
    names = listing(by_variable(each))
    return f"{kind} model of {names}, rank {attrs['rank']}"


def is_cross_validated(facts: dict[str, Any]) -> bool:
    """Whether the trials predicted as the model does. They never move runs to a common centre."""
    return not facts.get("is_centred") and None not in map(facts.get, _CROSS_VALIDATED)


def verdict(facts: dict[str, Any]) -> str:
    """Compare the errors in plain words: the cross-validated ones, if there are any."""
    if not is_cross_validated(facts):
        if facts.get("is_centred") and (typical := facts.get("left_out", {}).get("typical")):
            comparison = _compared(typical["error"], typical["pod_error"], "POD")
            seen = ", with modes that saw them" * facts["modes_saw_the_run"]
            return f"{comparison}, at runs left out{seen}"
        return f"{_compared(facts['error'], facts['pod_error'], 'POD')}, on the fitted snapshots"
    ours, pod, spline = (facts[key] for key in _CROSS_VALIDATED)
    where = "runs" if "parameters" in facts else "times"
    first, second = _compared(ours, pod, "POD"), _compared(ours, spline, "a spline")
    if ours * _EQUAL < min(pod, spline):
        return f"{first}, and {second.removeprefix(_OUR_ERROR)}, at {where} left out"
    return f"{first}; {second}, at {where} left out"


def _compared(error: float, other: float, name: str) -> str:
    if max(error, other) < 1e-13 or 1 / _EQUAL <= error / (other or 1e-300) <= _EQUAL:
        return f"FTR and {name} do about equally well"
    if error < other:
        return f"{_OUR_ERROR}{_times(other, error)} smaller than {name}'s"
    return f"{name} does better: its error is {_times(error, other)} smaller than FTR's"


def _times(larger: float, smaller: float) -> str:
    return "over 1000 times" if larger > 999 * smaller else f"{larger / smaller:.3g} times"


def lines(stored: Stored) -> dict[str, str]:
    """The summary, as labelled lines."""
    attrs, found = stored.attrs, facts(stored)
    dims = [attrs["time_dim"], *stored["modes"].dims[1:]]
    out = {"data": " × ".join(f"{dim} {n}" for dim, n in zip(dims, attrs["shape"]))}
    if attrs["masked_points"]:
        out["data"] += f", {attrs['masked_points']} points masked"
    if text := attrs["variable_attrs"].get(RESAMPLED):
        out["resampled"] = f"{text}. The errors below do not include that"
    norm = f"relative, {'Frobenius' if attrs['norm'] == 'frobenius' else 'spectral'} norm"
    norm += {"volume": ", weighted by volume", "own": ", with your weights"}.get(
        attrs.get("weights", ""), ""
    )
    if reference := not stored.variables() and attrs.get("error_reference"):
        norm += f", of the change from {number_text(reference, np.ptp(attrs['data_range']))}"
    elif any(view.attrs.get("error_reference") for view in stored.each()):
        norm += ", of the change from each variable's value nearest to zero"
    if views := stored.variables():
        if stored.method.has_level_set:
            out["method"] = f"{_method(stored.lead())}, led by {attrs['variable']}"
        out["errors"] = norm
        for name, view in views.items():
            alone = lines(view)
            fitted = f"fitted, {alone['fitted'].partition(' (')[0]}"
            out[f"  {name}"] = "; ".join(filter(None, [alone.get("verdict"), fitted]))
            out |= {
                f"  {name}, {k}": alone[k]
                for k in _OF_EACH + ["range"] * ("kind" in attrs)
                if k in alone
            }
        out |= {key: text for key, text in _left_out(attrs).items() if key != "left out"}
    elif not stored.method.has_level_set:
        out |= _cross_validated(stored)
        out["fitted"] = f"{found['error']:.2e} ({norm})"
    else:
        out["method"] = _method(stored)
        if "kind" in attrs:
            out["form"] = _form(attrs)
        out |= _cross_validated(stored)
        out["fitted"] = f"FTR {found['error']:.2e}, POD {found['pod_error']:.2e} ({norm})"
        if "worst" in attrs:
            out["fitted"] += f"; the worst value is off by {attrs['worst']['error']:.3g}"
        out["verdict"] = verdict(found)
        out |= _held_out(attrs) | _left_out(attrs)
        unseen = "left out" if "left out" in out else "cross-validated"
        if unseen in out and (moved := attrs.get("front_displacement")):
            out[unseen] += (
                f"; the front is off by {moved['typical']:.2g} typically and {moved['worst']:.2g} "
                f"at worst ({attrs.get('distances', 'in the units of your level set')})"
            )
        if found["advice"]:
            out["advice"] = " ".join(found["advice"])
        spans = {"data": attrs["data_range"], "POD": attrs["pod_range"]}
        if front := front_of(stored.form):
            spans["FTR within"] = [front.values.min(), front.values.max()]
        else:
            spans["FTR, which can leave the data's range,"] = attrs["ftr_range"]
        out["range"] = "; ".join(f"{name} {range_text(*span)}" for name, span in spans.items())
    if found["model_bytes"]:
        out["size"] = (
            f"{size_text(found['model_bytes'])}, {found['model_bytes'] / found['data_bytes']:.1%} "
            f"of the input's {size_text(found['data_bytes'])} (uncompressed)"
        )
    return out


def _method(stored: Stored) -> str:
    attrs = stored.attrs
    if stored.method is Method.GENERAL:
        return str(stored.method)
    threshold = number_text(attrs["threshold"], np.ptp(attrs["data_range"]), 6)
    text = f"{stored.method}, threshold {threshold}"
    if stored.method.refines:
        return f"{text}, {len(attrs['sweep_errors'])} sweeps from {_STARTS[attrs['start']]}"
    return f"{text}; with all modes its floor is Δf = {attrs['front_error']:.2e}"


def _form(attrs: dict[Any, Any]) -> str:
    level_set, left, right = attrs["split"]
    modes = f" ({level_set} modes for φ, {left} and {right} for the states)"
    return attrs["kind"] + modes * bool(right)


def _cross_validated(stored: Stored) -> dict[str, str]:
    attrs = stored.attrs
    if "cross_validation" not in attrs:
        return {}
    if obstacle := attrs["cross_validation"].get("obstacle"):
        return {"cross-validated": f"not measured, as {obstacle}"}
    ours, pod, spline = (attrs[key] for key in _CROSS_VALIDATED)
    count = attrs["cross_validation"]["snapshots"]
    text = f"POD {pod:.2e}, a spline {spline:.2e}, at {count} snapshots"
    text += " of runs left out" if stored.is_family else " left out"
    if stored.method.has_level_set:
        way = "" if stored.is_family else f" (through its {attrs['through']})"
        text = f"FTR {ours:.2e}{way}, {text}"
    return {"cross-validated": text}


def _held_out(attrs: dict[Any, Any]) -> dict[str, str]:
    if "validation_error" not in attrs:
        return {}
    out = {}
    if attrs.get("interpolation_error") is not None:
        ours, pod, spline = (attrs[f"interpolation_{k}error"] for k in ("", "pod_", "spline_"))
        out["held out"] = (
            f"FTR {ours:.2e}, POD {pod:.2e}, a spline through the snapshots {spline:.2e}, "
            f"predicting {attrs['held_out']} unseen times"
        )
    out["projected"] = (
        f"FTR {attrs['validation_error']:.2e}, POD {attrs['validation_pod_error']:.2e}, with the "
        "coefficients taken from each held out snapshot"
    )
    return out


def _left_out(attrs: dict[Any, Any]) -> dict[str, str]:
    if "family" not in attrs:
        return {}
    family, found = attrs["family"], attrs["left_out"]
    ranges = listing(
        f"{k} {range_text(min(v), max(v), 6)}" for k, v in family["parameters"].items()
    )
    out = {
        "runs": f"{len(found['error'])}, with {ranges}",
        "between runs": ", ".join(
            [*family["scheme"], *["at a common centre"] * ("centres" in family)]
        ),
    }
    if "scales" in family:
        out["scales"] = listing(f"{name} {scale}" for name, scale in family["scales"].items())
    if typical := found["typical"]:
        saw = (
            "the modes saw it (see --validate)" if family["modes_saw_the_run"] else "nothing saw it"
        )
        out["left out"] = (
            f"FTR {typical['error']:.2e} (modes {typical['modes_share']:.2e}, interpolation "
            f"{typical['interpolation_share']:.2e}), POD {typical['pod_error']:.2e}, for a run "
            f"{'between' if found['inside'] else 'beyond'} the others; {saw}"
        )
    return out | {"simulate next": listing(next_values(family))}


def as_text(heading: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows))
    return "\n".join([heading, *[f"  {key:<{width}}  {text}" for key, text in rows.items()]])
