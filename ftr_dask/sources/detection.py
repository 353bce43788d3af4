"""Which group, variable and time dimension of a file hold the snapshots."""

from dataclasses import dataclass

from ftr_dask.field import roles
from ftr_dask.messages import InputError, listing, suggestion
from ftr_dask.settings import ReadSettings
from ftr_dask.sources.formats.protocol import Variable
from ftr_dask.sources.formats.registry import Group, open_group

Decisions = dict[str, str]


@dataclass(frozen=True)
class Choice:
    """`time_dim` is None where a file is one snapshot. `time_name` is a clock the user named."""

    group: str | None
    variable: str
    time_dim: str | None
    time_name: str | None


def choose(path: str, several: bool, settings: ReadSettings, decisions: Decisions) -> Choice:
    """Decide from the first file, of `several` or not, and record why in `decisions`."""
    inner, _, variable = (settings.variable or "").rpartition("/")
    group = "/".join(filter(None, [(settings.group or "").strip("/"), inner.strip("/")])) or None
    with open_group(path, group) as found:
        if variable in found.variables or _fields(found, several) or not found.subgroups:
            variable = _variable(path, found, variable, several, decisions)
            time = _time_dim(found, variable, several, settings.time_dim, decisions)
            return Choice(group, variable, *time)
        leaves = [
            g for g in found.subgroups if not any(o.startswith(f"{g}/") for o in found.subgroups)
        ]
        groups = [f"{group}/{name}" if group else name for name in found.subgroups]
    if len(leaves) > 1:
        raise InputError(
            f"{path} keeps its variables in groups: {listing(groups)}. Name one with --group."
        )
    decisions["group"] = f"{groups[-1]}, the only one"
    inside = settings.model_copy(update={"group": groups[-1], "variable": variable})
    return choose(path, several, inside, decisions)


def _fields(group: Group, several: bool) -> dict[str, Variable]:
    """The variables that could be a field in time."""
    helpers = {
        name
        for variable in group.variables.values()
        for key in ("coordinates", "bounds", "climatology", "grid_mapping")
        for name in str(variable.attrs.get(key, "")).split()
    }
    return {
        name: v
        for name, v in group.variables.items()
        if v.is_number
        and name not in helpers
        and name not in v.dims
        and not name.endswith(("_bnds", "_bounds"))
        and sum(n != 1 for n in v.shape) >= (1 if several else 2)
        and not (len(v.dims) == 1 and (roles.time_likeness(name, v.attrs) or roles.compass(name)))
    }


def _variable(path: str, group: Group, name: str, several: bool, decisions: Decisions) -> str:
    fields = _fields(group, several)
    if name:
        if name not in group.variables:
            groups = f" Its groups, for --group: {listing(group.subgroups)}."
            raise InputError(
                f"{path} has no variable '{name}'. {suggestion(name, fields or group.variables)}"
                + (groups if group.subgroups else "")
            )
        if not group.variables[name].is_number:
            raise InputError(
                f"'{name}' holds {group.variables[name].dtype}, not real numbers. "
                f"Choose from: {listing(fields)}."
            )
        decisions["variable"] = f"{name}, as given"
        return name

    def merit(field: Variable) -> tuple[bool, int]:
        long = [dim for dim, n in zip(field.dims, field.shape) if n != 1]
        timed = [dim for dim in field.dims if _likeness(group, dim) or dim in group.unlimited]
        return bool(timed and set(long) - set(timed)), len(long)

    if not fields:
        raise InputError(
            f"{path} holds no field with both time and space; its variables are: "
            f"{listing(group.variables)}. Give all files of the run, or name one with --variable."
        )
    most = max(map(merit, fields.values()))
    best = [name for name, field in fields.items() if merit(field) == most]
    if len(best) > 1:
        raise InputError(
            f"{path} holds several fields: {listing(best, 60)}. Name one with --variable."
        )
    others = [name for name in fields if name not in best]
    reason = f"varies in more dimensions than {listing(others)}" if others else "the only field"
    decisions["variable"] = f"{best[0]}, {reason}"
    return best[0]


def _axis_attrs(group: Group, dim: str) -> dict:
    axis = (group.inherited | group.variables).get(dim)
    return axis.attrs if axis and axis.dims == (dim,) else {}


def _likeness(group: Group, dim: str) -> int:
    return roles.time_likeness(dim, _axis_attrs(group, dim))


def dim_along(vector: Variable, field: Variable) -> str | None:
    """The dimension of `field` that a 1D variable runs along, if that is certain."""
    if len(vector.label_dims) != 1:
        return None
    dim = vector.dims[0]
    if not roles.is_anonymous(dim):
        return dim if dim in field.dims else None
    # Nothing but its length ties it to an unnamed dimension.
    fitting = [d for d, n in zip(field.dims, field.shape) if n == vector.shape[0]]
    return fitting[0] if len(fitting) == 1 and roles.is_anonymous(fitting[0]) else None


def _time_dim(
    group: Group, name: str, several: bool, given: str | None, decisions: Decisions
) -> tuple[str | None, str | None]:
    field, known = group.variables[name], group.inherited | group.variables
    sizes = dict(zip(field.dims, field.shape))
    if len(sizes) < len(field.dims):
        raise InputError(f"'{name}' uses a dimension twice {field.dims}. Choose another variable.")
    if given is not None:
        decisions["time axis"] = f"{given}, as given"
        if given in sizes:
            return given, None
        if given in known and (dim_along(known[given], field) or known[given].size == 1):
            return dim_along(known[given], field), given
        if given == "file":
            return None, None
        raise InputError(f"'{name}' has no dimension '{given}'. {suggestion(given, sizes)}")

    clocks = [v for k, v in known.items() if k != name and roles.time_likeness(k, v.attrs)]
    unplaced = [d for d in sizes if not roles.is_space(d, _axis_attrs(group, d))]
    unplaced = [d for d in unplaced if not roles.is_extra(d) and not roles.is_mesh(d)]
    anonymous = all(map(roles.is_anonymous, sizes))
    stamps = [value for key, value in group.attrs.items() if roles.time_likeness(key, {})]
    stamped = any(v.size == 1 for v in clocks) or any(not isinstance(v, str) for v in stamps)
    one_each = several and (stamped or not unplaced or len(unplaced) == len(sizes) <= 2)
    rules = {
        "by its name or attributes": [d for d in sizes if _likeness(group, d)],
        "which a time variable runs along": [
            d for d in unplaced for v in clocks if dim_along(v, field) == d
        ],
        "the unlimited dimension": [d for d in unplaced if d in group.unlimited],
        "the only one that is not named like space": [] if one_each or anonymous else unplaced,
        "the first, as the dimensions have no names": [] if one_each else [*sizes][:anonymous],
    }
    if (
        several
        and anonymous
        and len(sizes) == 3
        and not one_each
        and not any([*rules.values()][:3])
    ):
        raise InputError(
            f"Each file holds '{name}' with the unnamed dimensions {listing(sizes)}, which may be "
            f"one 3D snapshot or a series in 2D. For a series, give --time-dim {field.dims[0]}; "
            "for one snapshot a file, give --time-dim file."
        )
    for reason, dims in rules.items():
        dims = list(dict.fromkeys([d for d in dims if sizes[d] != 1] or dims[:1]))
        if len(dims) > 1:
            raise InputError(
                f"The time dimension of '{name}' could be {' or '.join(dims)}. "
                "Name it with --time-dim."
            )
        if dims:
            decisions["time axis"] = f"{dims[0]}, {reason}"
            return dims[0], None
    if not several and not stamped:
        raise InputError(
            f"'{name}' has the dimensions {listing(sizes)}, and none looks like time. Name it with "
            "--time-dim, or give all files of the run if each is one snapshot."
        )
    decisions["time axis"] = "none in the files, so each file is one snapshot"
    return None, None
