"""What the names and attributes of dimensions and variables say about their role."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

_TIME = re.compile(
    r"(x|sim(ulation)?_?|ocean_|valid_|solution_?|phys(ical)?_?|current_?|model_?|date_?)?times?\d*"
    r"|t|t_?(sim|out|now)|time_?stamps?"
)
_NO_CLOCK = re.compile(
    r".*(bnds|bounds|reference).*|time_(\w+_)?(size|delta|inc\w*|interval|scale|units?|resolution"
    r"|freq\w*|spacing|length|duration|wall\w*|cpu|limit|created|written|origin)"
)
_STEP = re.compile(r"(time_?)?steps?")
# What is said of a coordinate besides its name: "x-coordinate", "grid_x", "time (s)".
_DECORATION = re.compile(
    r"^(coord(inate)?s?|grid|axis)[-_ ]"
    r"|[-_ ]?(coord(inate)?s?|axis|grid|val(ue)?s|vec(tor)?|array)$"
    r"| ?[(\[].*[)\]]$"
)
_COUNTER = re.compile(
    r"(time_?|n_?|number_of_(time_?)?)?(step|iter|iteration|frame|snapshot|snap|record|cycle|dump|output)s?"
    r"|nt|it|(n|num)_?times?|(date|day|month|year|hour|second)s?|write_number"
)
_SPACE = re.compile(
    r"(n|dim_?|grid_?)?[xyzijkr]([cfhtuvq_]|\d|_\w+)?|(\w+_|[hrnx])?(lat|lon|long)(itude)?(_\w+)?"
    r"|lev|level|depth\w?|height|altitude|theta|radius|row|col|column|(xi|eta|s)_\w+"
    r"|(south_north|west_east|bottom_top)(_stag)?"
)
_EXTRA = re.compile(
    r"(n_?|num_?)?(species|spec|member|ensemble|ens|reali[sz]ation|component|comp|tracer|variable"
    r"|var|field|channel|run|case|scenario|category|cat|band|number|phase|sample)s?(_\w+)?"
)
_RUNS = re.compile(r"(run|case|sample|member|trajector(y|ie)|reali[sz]ation|scenario)s?")
_MESH = re.compile(
    r"(n|num)_?(cells|nodes|elem\w*|edges|vertices|faces|mesh\w+)|ncol|nod2|nele|node|elem(ent)?s?"
    r"|mesh\d\w+|nodes|npoin\w*|n\w+_(node|face)s?"
)
_RADIUS = re.compile(r"r[cf]?|radius|radial")
_AXIAL = re.compile(r"axial|height|depth")
_COMPASS = {
    "x": re.compile(r"(\w+_)?(x|[cx]?lon(gitude)?|xlong)(_\w+|c|cell|s)?|coordx"),
    "y": re.compile(r"(\w+_)?(y|[cx]?lat(itude)?)(_\w+|c|cell|s)?|coordy"),
    "z": re.compile(r"(\w+_)?z(_\w+|c|cell|s)?|coordz"),
}


def _plain(name: object) -> str:
    text = str(name).lower()
    return re.sub("[- ]", "_", _DECORATION.sub("", text) or text)


def time_likeness(name: object, attrs: Mapping[Any, Any]) -> int:
    """3 for a declared time, 2 for one by name, 1 for a counter of steps, and else 0."""
    text = _plain(name)
    if _NO_CLOCK.fullmatch(text):
        return 0
    declared = (str(attrs.get("axis")).upper() == "T", str(attrs.get("standard_name")) == "time")
    if any(declared) or re.search(" since | as %Y", str(attrs.get("units"))):
        return 3
    return 1 if _COUNTER.fullmatch(text) else 2 * (is_just_time(text) or text.startswith("time_"))


def is_just_time(name: object) -> bool:
    """Whether a name says time and no more, unlike ``time_average``."""
    return bool(_TIME.fullmatch(_plain(name)))


def may_be_step_size(name: object) -> bool:
    """``time_step`` counts the steps for some solvers, and is their size for others."""
    return bool(_STEP.fullmatch(_plain(name)))


def is_longitude(name: object, attrs: Mapping[Any, Any]) -> bool:
    return _is_geographic(name, attrs, "x", "longitude", "e(ast)?")


def is_latitude(name: object, attrs: Mapping[Any, Any]) -> bool:
    return _is_geographic(name, attrs, "y", "latitude", "n(orth)?")


def _is_geographic(name: object, attrs: Mapping[Any, Any], axis: str, word: str, way: str) -> bool:
    """By CF's units; or by its name or standard name, if it is in degrees or has no units."""
    units = str(attrs.get("units", "")).lower()
    named = word[:3] in _plain(name) and compass(name) == axis
    named |= str(attrs.get("standard_name")) in (word, f"grid_{word}")
    has_the_units = re.fullmatch(rf"deg\w*?[_ ]?{way}", units) and units != "degree"
    return bool(has_the_units) or (named and units[:3] in ("", "deg"))


def is_radius(name: object) -> bool:
    return bool(_RADIUS.fullmatch(_plain(name)))


def is_axial(name: object) -> bool:
    """Whether a coordinate beside a radius runs along the axis, and not around it."""
    return compass(name) is not None or bool(_AXIAL.fullmatch(_plain(name)))


def points_down(name: object, attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("positive", "down" * ("depth" in _plain(name)))).lower() == "down"


def is_space(name: object, attrs: Mapping[Any, Any]) -> bool:
    return str(attrs.get("axis")) in ("X", "Y", "Z") or bool(_SPACE.fullmatch(str(name).lower()))


def is_extra(name: object) -> bool:
    """Whether a dimension lists things, such as species or ensemble members, and not places."""
    text = str(name).lower()
    return bool(_EXTRA.fullmatch(text) or lists_runs(text)) and not _COUNTER.fullmatch(text)


def lists_runs(name: object) -> bool:
    return bool(_RUNS.fullmatch(str(name).lower()))


def is_mesh(name: object) -> bool:
    return bool(_MESH.fullmatch(str(name).lower()))


def names_a_mesh(attrs: Mapping[Any, Any], dims: Iterable[object]) -> bool:
    """Whether a field points to its mesh as in UGRID, where some writers leave `location` out."""
    return "mesh" in attrs and ("location" in attrs or any(map(is_mesh, dims)))


def is_anonymous(name: object) -> bool:
    return bool(re.fullmatch(r"(phony_)?dim_\d+", str(name)))


def compass(name: object) -> str | None:
    """The direction, "x", "y" or "z", of which a variable's name makes it the position."""
    return next((axis for axis, rule in _COMPASS.items() if rule.fullmatch(_plain(name))), None)
