"""Where in a file the snapshots are: in one variable, or in a group or a dataset for each step."""

import itertools
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

from ftr_dask.engine.credentials import public_name
from ftr_dask.field import roles
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import ReadSettings
from ftr_dask.sources.contents.choice import FieldChoice
from ftr_dask.sources.contents.neighbours import Placed
from ftr_dask.sources.contents.numbering import numbering, template
from ftr_dask.sources.contents.registry import Group
from ftr_dask.sources.contents.time_axis import has_own_time, time_axis
from ftr_dask.sources.formats.protocol import FileVariable

# Numbered groups with these names are parts of space, or other runs.
_NO_STEPS = re.compile(
    r"(?i).*(block|level|patch|rank|proc|domain|zone|tile|part|run|case|sample|member|seed|species)"
)
_MAX_GROUPS = 200  # that are searched


@dataclass(frozen=True)
class _Found:
    group: Group
    variable: str
    name: str
    reason: str
    step_at: int | None = None
    steps: int = 0


def choose(root: Group, several: bool, settings: ReadSettings) -> FieldChoice:
    """Decide from the first file, which is one of `several` or not."""
    inner, _, variable = str(settings.variable or "").rpartition("/")
    wanted = "/".join(filter(None, [(settings.group or "").strip("/"), inner.strip("/")]))
    if (group := root.at(wanted)) is None:
        valid = suggestion(wanted, _group_names(root))
        raise InputError(f"{_shown(root)} has no group '{wanted}'. {valid}")
    found = _search(group, variable, several)
    field, stepped = found.group.variables[found.variable], found.step_at is not None
    if not field.is_number:
        raise InputError(
            f"'{found.name}' holds {field.dtype}, not real numbers. "
            f"Choose from: {listing(_fields(found.group, several))}."
        )
    dims = field.dims if stepped else field.public_dims()
    time = time_axis(
        Placed(found.group, field, dims), several or stepped, stepped, settings.time_dim
    )
    location = f"{found.group.name}/{found.variable}".lstrip("/")
    return FieldChoice(
        found.name, location, found.step_at, dims, time, found.reason, tuple(settings.coordinates)
    )


def _search(group: Group, name: str, several: bool) -> _Found:
    if name in group.variables:
        return _Found(group, name, name, "as given")
    if name in group.node.broken():
        raise InputError(f"'{name}' in {_shown(group)} {group.node.broken()[name]}. Restore it.")
    if name in group.groups:
        inside = _search(group.groups[name], "", several)
        return inside if inside.step_at is None else replace(inside, name=name)
    fields = _fields(group, several)
    is_series = any(has_own_time(Placed(group, v, v.dims)) for v in fields.values())
    stepwise = any(field.is_series for field in fields.values())
    if not (is_series and not name) and not stepwise and (steps := _steps(group, name)):
        return steps
    if fields and not name:
        return _best(group, fields)
    below = [] if name and fields and is_series else _holders(group, name, several)
    groups = _group_names(group)
    if len(below) == 1:
        try:
            return _search(below[0], name, several)
        except InputError as error:
            if len(groups) == 1:
                raise
            raise InputError(f"{error} The groups, for --group: {listing(groups)}.") from None
    if len(groups) == 1 and not fields:
        return _search(next(group.walk()), name, several)
    if groups and (below or not fields):
        raise InputError(
            f"{_shown(group)} keeps its variables in groups: {listing(groups)}. "
            "Name one with --group."
            + " If they are runs, --runs takes them all."
            * bool(_families(group.node.groups))
        )
    if name:
        raise InputError(
            f"{_shown(group)} has no variable '{name}'. "
            f"{suggestion(name, fields or group.variables)}"
            + f" Its groups, for --group: {listing(groups)}."
            * bool(groups)
        )
    _refuse_rivals(group, "", 0)
    raise InputError(
        f"{_shown(group)} holds no field with both time and space; its variables are: "
        f"{listing(group.variables)}. Give all files of the run, or name one with --variable."
    )


def _holders(group: Group, name: str, several: bool) -> list[Group]:
    """The groups just below that lead to the variable `name`, or with no name to any field."""

    def holds(inner: Group) -> bool:
        if not name:
            return any(v.size for v in _fields(inner, several).values()) or bool(
                _families(inner.variables)
            )
        found = inner.variables.get(name)
        stems = map(_stem, _families(inner.variables))
        return bool(found.size) if found else name in inner.groups or name in stems

    return [
        child
        for child in itertools.islice(group.groups.values(), _MAX_GROUPS)
        if any(map(holds, itertools.islice(itertools.chain([child], child.walk()), _MAX_GROUPS)))
    ]


def _families(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that differ in their numbers alone, by what they share."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(template(name), []).append(name)
    return {key: same for key, same in found.items() if len(same) > 1 and not _NO_STEPS.match(key)}


def _stem(shared: str) -> str:
    return re.sub(r"(?i)([-_ .=]+(t|it|n|step|time|iter))?[-_ .=]*#.*", "", shared)


def _steps(group: Group, name: str) -> _Found | None:
    """A dataset or a group for each step, unless each is a series already, as species would be."""
    found, depth = [], len(group.name.split("/")) if group.name else 0
    for shared, names in _families(_fields(group, True)).items():
        first, stem = numbering(names).names[0], _stem(shared)
        # u1, u2 and u3 are a vector.
        is_vector = len(names) <= 3 and all(re.fullmatch(r"[A-Za-z]+\d", n) for n in names)
        if (stem == name or not name) and (name or not is_vector):
            named = stem or next((p for p in group.name.split("/")[::-1] if p[:1].isalpha()), "q")
            found.append(
                _Found(group, first, named, f"a dataset for each step, {shared}", depth, len(names))
            )
    for shared, names in _families(group.node.groups).items():
        ordered = numbering(names).names
        # A solver may leave a derived field out of its first step.
        for step in (group.groups[ordered[0]], group.groups[ordered[-1]]):
            inside = _fields(step, True) or _holders(step, name, True)
            if name in step.variables or _holders(step, name, True) or (inside and not name):
                reason = f"in a group for each step, {shared}"
                found.append(
                    replace(
                        _search(step, name, True), reason=reason, step_at=depth, steps=len(names)
                    )
                )
                break
    fields = [(f, f.group.variables[f.variable]) for f in found]
    found = [f for f, v in fields if not _is_series(f, v)]
    if len(found) > 1:
        raise InputError(
            f"{_shown(group)} holds several fields: {listing(f.name for f in found)}. "
            "Name one with --variable."
        )
    return found[0] if found else None


def _is_series(found: _Found, field: FileVariable) -> bool:
    """A clock that is as long as an axis may be so by chance, and list the steps."""
    return has_own_time(Placed(found.group, field, field.dims)) and (
        found.steps not in field.shape or not all(map(roles.is_anonymous, field.dims))
    )


def _fields(group: Group, several: bool) -> dict[str, FileVariable]:
    """The variables that could be a field in time."""
    shaped = {k: v for k, v in group.variables.items() if _long_axes(v) >= (1 if several else 2)}
    helpers = {
        name.rpartition("/")[2]
        for v in group.variables.values()
        for key in ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
        for name in str(v.attrs.get(key, "")).split()
    }
    return {
        name: v
        for name, v in shaped.items()
        if v.is_number
        and "cf_role" not in v.attrs
        and name not in helpers
        and name not in v.dims
        and not name.endswith(("_bnds", "_bounds"))
        and not (_long_axes(v) == 1 and (roles.time_likeness(name, v.attrs) or roles.compass(name)))
    }


def _long_axes(variable: FileVariable) -> int:
    return sum(n != 1 for n in variable.shape)


def _best(group: Group, fields: dict[str, FileVariable]) -> _Found:
    def merit(field: FileVariable) -> tuple[bool, int]:
        placed, growing = Placed(group, field, field.dims), field.unlimited()
        timed = [
            dim
            for axis, dim in enumerate(field.dims)
            if axis in growing or roles.time_likeness(dim, placed.axis_attrs(dim))
        ]
        long = [
            dim
            for dim, n in placed.sizes.items()
            if n != 1 and not (field.is_series and dim == "component")
        ]
        return bool(timed and set(long) - set(timed)), len(long)

    merits = {name: merit(field) for name, field in fields.items()}
    best = [name for name in fields if merits[name] == max(merits.values())]
    if len(best) > 1:
        raise InputError(
            f"{_shown(group)} holds several fields: {listing(best, 60)}. Name one with --variable."
        )
    _refuse_rivals(group, best[0], fields[best[0]].size)
    others = [name for name in fields if name not in best]
    reason = f"varies in more dimensions than {listing(others)}" if others else "the only field"
    return _Found(group, best[0], best[0], reason)


def _refuse_rivals(group: Group, chosen: str, size: int) -> None:
    """What cannot be read may be just the field that the user wants."""
    rivals = group.node.broken() | {
        name: f"holds {v.dtype}, not real numbers"
        for name, v in group.variables.items()
        if v.dtype.kind in "cV" and v.size * max(1, math.prod(v.dtype.shape)) >= max(size, 2)
    }
    if rivals:
        causes = "; ".join(f"'{name}' {cause}" for name, cause in list(rivals.items())[:5])
        remedy = f"If you want '{chosen}', say so with --variable" if chosen else "Mend that first"
        raise InputError(f"In {_shown(group)}, {causes}. {remedy}.")


def _group_names(group: Group) -> list[str]:
    return [inner.name for inner in itertools.islice(group.walk(), _MAX_GROUPS)]


def _shown(group: Group) -> str:
    return public_name(group.path) + f" (group {group.name})" * bool(group.name)
