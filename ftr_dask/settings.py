"""The settings that flags, workflow files and Python calls share, and their validation."""

import typing
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

import pydantic
from pydantic import BeforeValidator, Field

from ftr_dask.messages import InputError, redacted, suggestion

OUR_MARK = "ftr_dask_version"  # a global attribute of everything that we write
RUN = "run_number"  # the coordinate that tells the runs of a family apart


def _no_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("a number is needed, not true or false")
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _split(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    items = value if isinstance(value, list | tuple) else [value]
    return [
        part for item in items for part in (item.split(",") if isinstance(item, str) else [item])
    ]


def assignments(value: Any) -> Any:
    """Turn ``"x=1,y"`` or ``["x=1", "y"]`` into ``{"x": "1", "y": None}``."""
    value = _as_list(value)
    if not isinstance(value, list | tuple | set):
        return value
    parts = [part.partition("=") for text in value for part in str(text).split(",") if part]
    return {name.strip(): text.strip() if equals else None for name, equals, text in parts}


def _spacings(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, int | float):
        return [value]
    named = assignments(value)
    if not isinstance(named, dict) or any(step is not None for step in named.values()):
        return named
    return [part for text in _as_list(value) for part in str(text).split(",")]


Number = Annotated[float, Field(allow_inf_nan=False), BeforeValidator(_no_boolean)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False), BeforeValidator(_no_boolean)]
Count = Annotated[int, Field(ge=1), BeforeValidator(_no_boolean)]
Texts = Annotated[list[str], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(_split)]
MethodName = Literal["auto", "general", "transport", "distance", "refined"]
Svd = Literal["auto", "randomized", "exact"]
Norm = Literal["frobenius", "spectral"]
Periodic = str | Sequence[str] | Mapping[str, float | None] | None
Spacing = float | Sequence[float] | Mapping[str, float] | None


class Settings(pydantic.BaseModel):
    """A group of settings that refuses unknown keys."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _none_is_the_default(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        known = {field.alias or name for name, field in cls.model_fields.items()}
        return {k: v for k, v in values.items() if v is not None or k not in known}


class ReadSettings(Settings):
    """What to take from the files. See `open_snapshots`."""

    variable: str | list[str] | None = None
    coordinates: Names = []
    group: str | None = None
    time_dim: str | None = None
    select: Annotated[dict[str, Any], BeforeValidator(assignments)] = {}
    fill: Number | None = None
    exclude: Texts = []
    missing: Annotated[list[Number], BeforeValidator(_split)] = []
    resample: Annotated[list[Positive], BeforeValidator(_split)] = []
    engine: str | None = None


class GridSettings(Settings):
    """Where the points lie. See `signed_distance` and `front_quantities`."""

    coordinates: Names = []
    periodic: Annotated[dict[str, Positive | None], BeforeValidator(assignments)] = {}
    spacing: Annotated[dict[str, Positive] | list[Positive], BeforeValidator(_spacings)] = []
    axisymmetric: str | None = None


class SourceSettings(ReadSettings, GridSettings):
    """The files at `path`, and how to read them."""

    path: Texts = []


class FitSettings(GridSettings):
    """What model to make. See `fit`."""

    rank: Count | None = None
    tol: Positive | None = None
    threshold: Number | None = None
    method: MethodName | None = None
    svd: Svd = "auto"
    norm: Norm = "frobenius"
    seed: Annotated[int, Field(ge=0), BeforeValidator(_no_boolean)] = 0
    sweeps: Count | None = None
    weights: Literal["volume", "equal"] | None = None
    lead: str | None = None
    hold_out: bool = Field(default=False, alias="validate")

    @pydantic.model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.rank is not None and self.tol is not None:
            raise ValueError("rank and tol both set the model's size; give only one of them")
        return self


class Scales(Settings):
    """On which scale each parameter of a family is interpolated. See `fit_parametric`."""

    scales: Annotated[dict[str, Literal["linear", "log"]], BeforeValidator(assignments)] = {}


class CompressSettings(Settings):
    """What compression may lose. See `compress`."""

    tol: Positive | None = None
    max_error: Positive | None = None

    @pydantic.model_validator(mode="after")
    def _one_limit(self) -> Self:
        if (self.tol is None) == (self.max_error is None):
            raise ValueError("give either tol (--tol) or max_error (--max-error)")
        return self


S = TypeVar("S", bound=Settings)


def checked(kind: type[S], values: Any, origin: str = "", lines: Mapping | None = None) -> S:
    """Validate `values`, or raise an `InputError` that names each fault and its place.

    `origin` is the file that the values came from, and `lines` maps paths of keys to its lines.
    """
    try:
        return kind.model_validate(values)
    except pydantic.ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            path = tuple(part for part in fault["loc"] if "[" not in str(part))
            line = (lines or {}).get(path)
            place = [origin, f"line {line}" if line else "", ".".join(map(str, path))]
            faults.setdefault(", ".join(filter(None, place)), _explain(kind, path, fault))
        texts = [f"{place}: {text}" if place else text for place, text in faults.items()]
        raise InputError("\n".join(texts[:10])) from None


def _explain(kind: type[Settings], path: tuple, fault: Mapping[str, Any]) -> str:
    if fault["type"] == "extra_forbidden":
        return f"unknown key. {suggestion(path[-1], _keys_at(kind, path[:-1]))}"
    if fault["type"] == "missing":
        return "this key is needed; add it."
    if fault["type"] == "value_error":
        return f"{fault['ctx']['error']}."
    given = fault["input"]
    shown = (
        f"a {type(given).__name__}"
        if isinstance(given, list | dict)
        else redacted(repr(given))[:60]
    )
    if fault["type"] in ("model_type", "dict_type"):
        return f"lines of the form 'key: value' are needed here, not {shown}."
    return f"{fault['msg'].replace('Input should', 'should')}, not {shown}."


def _keys_at(kind: Any, path: tuple) -> list[str]:
    if not (isinstance(kind, type) and issubclass(kind, Settings)):
        if typing.get_origin(kind) is dict:
            return _keys_at(typing.get_args(kind)[1], path[1:])
        return _keys_at(typing.get_args(kind)[0], path)
    fields = {field.alias or name: field for name, field in kind.model_fields.items()}
    return _keys_at(fields[path[0]].annotation, path[1:]) if path else list(fields)
