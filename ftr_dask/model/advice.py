"""What to say in plain words when a model disappoints: the cause, and what to try."""

from typing import Any

from ftr_dask.messages import listing, number_text

_LITTLE_GAIN, _FAR_WORSE = 2, 5  # times
_CLEARLY = 1.25  # times; the cross-validated errors are from a sample, and no surer than this
_MOSTLY = 0.6  # of an error, which one cause must make up to be named
_WORTH_MORE = 3  # with a smaller gain over POD, another form is worth a try
_GOOD_ANYWAY = 1e-5  # an error near which ratios say little


def advice(facts: dict[str, Any]) -> list[str]:
    """For one variable, from the `facts` of its summary."""
    if on_noise := _on_noise(facts):  # no other remedy helps against that
        little = _LITTLE_GAIN * facts["error"] > facts["pod_error"]
        return ["FTR gains little over POD here. " * little + on_noise]
    texts = [_on_pod(facts) or _on_states(facts), _on_the_spline(facts)]
    texts += [_on_times(facts), _on_runs(facts)]
    return [text for text in texts if text]


def next_values(family: dict[str, Any]) -> list[str]:
    """Each parameter of the run to make next, as ``name=value``."""
    spans = {name: max(values) - min(values) for name, values in family["parameters"].items()}
    return [f"{name}={number_text(value, spans[name])}" for name, value in family["next"].items()]


def _on_noise(facts: dict[str, Any]) -> str | None:
    noise, error = (
        facts.get("cross_validation", {}).get("noise"),
        facts.get("cross_validated_error"),
    )
    if not (noise and error) or noise < max(_MOSTLY * error, _GOOD_ANYWAY):
        return None
    return (
        f"Most of the error is noise in the data, or change too quick for the snapshots: about "
        f"{noise:.1e} of its norm. More modes would only follow that, so keep this --rank or "
        "lower it."
    )


def _on_pod(facts: dict[str, Any]) -> str | None:
    ours, pod = facts["error"], facts["pod_error"]
    if _LITTLE_GAIN * ours <= pod:
        return None
    gain = "gains little" if ours < pod else "gains nothing"
    if pod < _GOOD_ANYWAY:
        return f"FTR {gain} over POD, which is already close to exact here. Try a lower --rank."
    if facts["method"] == "distance":
        return f"The distance method {gain} over POD here. Try the default method."
    if "kind" in facts:
        return f"FTR {gain} over POD here: no one thin front holds most of the change."
    more = ", or a higher --rank" if _needs_modes(facts) else ""
    return (
        f"FTR {gain} over POD here; it needs a thin front that moves many widths. Try a "
        f"--threshold or a --variable that marks such a front{more}. If the states beside it vary, "
        "as across a shock, leave out --method."
    )


def _on_states(facts: dict[str, Any]) -> str | None:
    """Δf is what two constant states leave, with the front in its exact place."""
    ours, pod = (facts.get(f"cross_validated_{key}error") for key in ("", "pod_"))
    if "kind" in facts or not (ours and pod):
        return None
    is_ahead = _WORTH_MORE * ours < pod and facts.get("through") != "transport"  # by its own form
    if facts.get("front_error", 0) < pod or is_ahead:
        return None
    return (
        "The states beside this front seem to vary. Leave out --method, as the default lets them."
    )


def _needs_modes(facts: dict[str, Any]) -> bool:
    """Whether the error on what was left out is mostly that of the fit itself."""
    return facts["error"] >= _MOSTLY * (facts.get("cross_validated_error") or 0)


def _on_the_spline(facts: dict[str, Any]) -> str | None:
    ours, spline = facts.get("cross_validated_error"), facts.get("cross_validated_spline_error")
    if not ours or spline is None or ours < max(_CLEARLY * spline, _GOOD_ANYWAY):
        return None
    data = "runs" if "parameters" in facts else "snapshots"
    remedy = "Try a higher --rank, or" if _needs_modes(facts) else "If you can keep the data,"
    return (
        f"A spline through the {data} predicts better than this model. "
        f"{remedy} interpolate the {data} themselves."
    )


def _on_times(facts: dict[str, Any]) -> str | None:
    unseen, ours = facts.get("interpolation_error"), facts.get("cross_validated_error")
    # A close fit is no fault. With no strict check, speak only where the gaps undo the method.
    if ours and "parameters" not in facts:
        is_undone = _LITTLE_GAIN * ours > facts["cross_validated_spline_error"]
        unseen = unseen or ours * is_undone
    if not (ratio := _worsening(unseen or facts.get("validation_error"), facts["error"])):
        return None
    return (
        f"Unseen snapshots come out {ratio} times worse than the fitted ones, so trust the larger "
        "error between snapshots. More modes will not mend that: try saving snapshots more often."
    )


def _on_runs(facts: dict[str, Any]) -> str | None:
    typical = facts.get("left_out", {}).get("typical")
    if not (ratio := _worsening(typical and typical["error"], facts["error"])):
        return None
    values = listing(next_values(facts))
    return (
        f"A run that is left out is predicted {ratio} times worse than the runs are fitted, so "
        f"trust the larger error. Try adding runs, first at {values}."
    )


def _worsening(unseen: float | None, fitted: float) -> str | None:
    if not unseen or unseen < max(_FAR_WORSE * fitted, _GOOD_ANYWAY):
        return None
    return "over 1000" if unseen > 1000 * fitted else f"{unseen / fitted:.0f}"
