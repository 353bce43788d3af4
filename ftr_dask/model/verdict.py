"""What to expect of a model where it has not looked, and whether to rely on it."""

from bisect import bisect_left
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ftr_dask.messages import percent

RELIABLE, ROUGH = 0.05, 0.25  # relative errors; from the second on, a picture is plainly wrong
_BASELINES = ("", "pod_", "spline_")
_WIDER_GAPS = 2  # times; from here, leaving a run out says little of a prediction among the runs


class UnseenError(NamedTuple):
    """The model's `error`, `pod`'s and a `spline`'s, from a test with that `name` and `method`."""

    error: float
    pod: float
    spline: float | None
    name: str
    method: str


def unseen_error(facts: Mapping[str, Any]) -> UnseenError | None:
    """From the strictest test that a variable's scores have, if they have any."""
    ours, pod, spline = (facts.get(f"interpolation_{key}error") for key in _BASELINES)
    if ours is not None and pod is not None:
        return UnseenError(ours, pod, spline, "held out", "snapshots that a second fit never saw")
    ours, pod, spline = (facts.get(f"cross_validated_{key}error") for key in _BASELINES)
    method = f"{'runs' if 'left_out' in facts else 'snapshots'} that were left out of a fit"
    if ours is not None and pod is not None:
        return UnseenError(ours, pod, spline, "cross-validated", method)
    if typical := facts.get("left_out", {}).get("typical"):  # a centred family from before 0.4
        return UnseenError(typical["error"], typical["pod_error"], None, "cross-validated", method)
    return None


def expectation(error: float, where: str, displacement: str = "") -> str:
    figure = percent(error)
    moved = f", with the front off by about {displacement}" * bool(displacement)
    return f"Expect {'about ' * figure[0].isdigit()}{figure} error {where}{moved}."


def length_text(distance: float, facts: Mapping[str, Any]) -> str:
    """In the units of the coordinates, and in cells, as far as the `facts` know either."""
    units, cell = facts.get("length_units"), facts.get("cell_size")
    cells = f"{_two_digits(distance / cell)} cells" if cell else ""
    if units:
        return f"{_two_digits(distance)} {units}" + f" ({cells})" * bool(cells)
    return cells or _two_digits(distance)


def _two_digits(value: float) -> str:
    """30,000 rather than 3e+04."""
    return f"{float(f'{value:.2g}'):,g}"


def reliance(error: float, name: str, kind: str = "model") -> str:
    if error < RELIABLE:
        return "You can rely on it."
    return (
        "Use it only for rough answers." if error < ROUGH else f"Do not use this {kind} for {name}."
    )


def on_a_prediction(error: float, name: str) -> str:
    return f"{expectation(error, 'in this prediction')} {reliance(error, name, 'prediction')}"


def on_a_forecast(attrs: Mapping[str, Any]) -> dict[str, str]:
    """By label, from the backtests up to the first that went as far ahead as the forecast."""
    horizons = attrs["backtest_horizon"]
    last = bisect_left(horizons, attrs["forecast_horizon"])
    error, held = (max(attrs[f"backtest_{key}error"][: last + 1]) for key in ("", "holding_"))
    if last == len(horizons):
        text = (
            f"The error was {percent(error)} up to {horizons[-1]:.4g} ahead. Do not rely on the "
            "later times, which are untested."
        )
    else:
        where = "by the last time, if the front goes on as before"
        text = f"{expectation(error, where)} {reliance(error, 'decisions', 'forecast')}"
    return {
        "verdict": text,
        "baseline": f"Holding the last snapshot, as if nothing moved, has {percent(held)}.",
        "backtests": "The errors were measured by forecasting the end of the fitted snapshots.",
    }


@dataclass(frozen=True)
class Verdict:
    """On a variable, from the `facts` of its summary."""

    facts: Mapping[str, Any]

    @property
    def unseen(self) -> UnseenError | None:
        return unseen_error(self.facts)

    @property
    def error(self) -> float:
        """The one to expect; or the fitted one, if nothing could be tested."""
        if not (unseen := self.unseen):
            return self.facts["error"]
        return self.facts["expected_error"] if self._has_wider_gaps else unseen.error

    @property
    def calls_for_action(self) -> bool:
        return not self.unseen or self.error >= RELIABLE

    @property
    def where(self) -> str:
        return "in a new run" if "parameters" in self.facts else "between snapshots"

    @property
    def text(self) -> str:
        name = self.facts["variable"] or "q"
        if not self.unseen:
            obstacle = self.facts.get("cross_validation", {}).get("obstacle")
            return (
                f"The error is {percent(self.error)} on the fitted snapshots. Do not rely on it "
                f"{self.where}, where it is untested{f', as {obstacle}' * bool(obstacle)}."
            )
        first = expectation(self.error, self.where, self.displacement)
        if self.facts.get("modes_saw_the_run"):
            return f"{first} It may be far more, as this family is from before version 0.4."
        return f"{first} {reliance(self.error, name)}"

    @property
    def displacement(self) -> str:
        """The front's typical distance from its true place, if that was measured."""
        if not (self.unseen and (moved := self.facts.get("front_displacement"))):
            return ""
        share = self.error / (self.unseen.error or 1)
        return length_text(share * moved["typical"], self.facts)

    def baselines(self, explained: bool) -> str:
        """With `explained`, it says what each is."""
        data = "runs" if "parameters" in self.facts else "snapshots"
        pod = "POD, the best linear model with as many modes," if explained else "POD"
        spline = f"a spline through the {data} themselves" if explained else "a spline"
        if not (unseen := self.unseen):
            return f"{pod} has {percent(self.facts['pod_error'])} on those."
        parts = [f"{pod} has {percent(unseen.pod)}"] * (self.facts["method"] != "pod")
        parts += [] if unseen.spline is None else [f"{spline} has {percent(unseen.spline)}"]
        text = ", and ".join(parts)
        if self._has_wider_gaps:
            ours = percent(unseen.error)
            return (
                "The test leaves a run out, which makes a far wider gap than you will meet. "
                f"In that gap FTR has {ours}, {text}."
            )
        return text and f"{text[0].upper()}{text[1:]}."

    @property
    def _has_wider_gaps(self) -> bool:
        expected = self.facts.get("expected_error")
        return bool(expected and self.unseen and _WIDER_GAPS * expected < self.unseen.error)
