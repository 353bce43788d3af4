"""Which dimension of a field is time."""

from dataclasses import dataclass

from ftr_dask.field import roles
from ftr_dask.messages import InputError, listing, suggestion, warn
from ftr_dask.sources.contents.neighbours import Placed

# What FLASH and Athena++ keep beside a list of blocks.
_BLOCK_TABLES = [{"bounding box", "refine level"}, {"LogicalLocations", "Levels"}]


class NoTimeError(InputError):
    """A lone file has a field in space alone."""


@dataclass(frozen=True)
class TimeAxis:
    """`dim` is None where the field is one snapshot. `clock` is a variable that the user named."""

    dim: str | None
    reason: str
    clock: str | None = None


def time_axis(placed: Placed, several: bool, stepped: bool, given: str | None) -> TimeAxis:
    """Decide for a field that is in one of `several` files, or of several steps in a file."""
    name, sizes = placed.field.name, placed.sizes
    if len(sizes) < len(placed.dims):
        raise InputError(f"'{name}' uses a dimension twice {placed.dims}. Choose another variable.")
    if given is not None:
        return _as_given(placed, given)
    if any(all(map(placed.group.variables.__contains__, table)) for table in _BLOCK_TABLES):
        raise InputError(
            f"'{name}' in {placed.group.path} is a list of blocks of an adaptive mesh (AMR), and "
            "not a series of snapshots. Resample the run to one uniform grid first."
        )
    unplaced = [d for d in sizes if not roles.is_space(d, placed.axis_attrs(d))]
    unplaced = [d for d in unplaced if not roles.is_extra(d) and not roles.is_mesh(d)]
    anonymous, stamped = all(map(roles.is_anonymous, sizes)), stepped or _is_stamped(placed)
    clocked = _clocked(placed, stepped)
    positioned = _positioned(placed)
    free = [d for d in unplaced if d not in positioned]
    one_each = several and (stamped or not free or len(unplaced) == len(sizes) <= 2)
    named = [d for d in sizes if roles.time_likeness(d, placed.axis_attrs(d))]
    growing = [d for axis, d in enumerate(sizes) if axis in placed.field.unlimited() and d in free]
    evidence = {
        "by its name or attributes": named,
        "which a time variable runs along": [d for d in unplaced if d in clocked],
        "the unlimited dimension": [
            d for d in growing if not (one_each and anonymous) or sizes[d] == 1
        ],
    }
    if several and anonymous and len(sizes) == 3 and not (one_each or any(evidence.values())):
        raise InputError(
            f"Each file holds '{name}' with the unnamed dimensions {listing(sizes)}, which may be "
            f"one 3D snapshot or a series in 2D. For a series, give --time-dim {placed.dims[0]}; "
            "for one snapshot a file, give --time-dim file."
        )
    guesses = {"the only one that is not named like space": unplaced}
    if anonymous:
        which = "the first with no coordinate" if positioned else "the first"
        guesses = {f"{which}, as the dimensions have no names": free[:1]}
    for reason, dims in (evidence | ({} if one_each else guesses)).items():
        dims = [d for d in dims if sizes[d] != 1] or dims[:1]
        if len(dims) > 1 and not anonymous:
            raise InputError(
                f"The time dimension of '{name}' could be {' or '.join(dims)}. "
                "Name it with --time-dim."
            )
        if dims:
            _log_if_guessed(placed, dims, reason, clocked, positioned)
            return TimeAxis(dims[0], reason)
    if not several and (usual := placed.field.usual_time):
        warn(
            f"'{name}' has slices and no frames, so the slices are taken for times, as ImageJ "
            "saves a plain stack. If it is one snapshot in 3D, give --time-dim file."
        )
        return TimeAxis(usual, "its slices, as it has no frames")
    if not several and not stamped:
        raise NoTimeError(
            f"'{name}' has the dimensions {listing(sizes)}, and none looks like time. Name it with "
            "--time-dim, or give all files of the run if each is one snapshot."
        )
    return TimeAxis(
        None, f"none in '{name}', so each {'step' if stepped else 'file'} is one snapshot"
    )


def has_own_time(placed: Placed) -> bool:
    """Whether the field is surely a series by itself."""
    named = [d for d in placed.dims if roles.time_likeness(d, placed.axis_attrs(d))]
    return any(placed.sizes[dim] > 1 for dim in [*named, *_clocked(placed, False)])


def _as_given(placed: Placed, given: str) -> TimeAxis:
    if given in placed.dims:
        return TimeAxis(given, "as given")
    if found := placed.neighbours.get(given):
        if len(found.along) > 1:
            warn(
                f"'{given}' is as long as {' and '.join(found.along)}; the first is taken for time."
            )
        return TimeAxis(found.along[0] if found.along else None, f"as given by {given}", given)
    if given == "file" or given in placed.group.attrs | placed.field.attrs:
        return TimeAxis(None, f"as given by {given}", given)
    valid = suggestion(given, placed.dims)
    raise InputError(f"'{placed.field.name}' has no dimension '{given}'. {valid}")


def _is_stamped(placed: Placed) -> bool:
    """Whether the field comes with one time of its own."""
    vectors = placed.neighbours.items()
    if any(n.variable.size == 1 and roles.time_likeness(k, n.variable.attrs) for k, n in vectors):
        return True
    attrs = (placed.group.attrs | placed.field.attrs).items()
    return any(roles.time_likeness(k, {}) > isinstance(v, str) for k, v in attrs)


def _clocked(placed: Placed, stepped: bool) -> list[str]:
    """The dimensions that a time variable may run along. One above the steps lists those."""
    return [
        dim
        for name, (vector, along) in placed.neighbours.items()
        if roles.time_likeness(name, vector.attrs)
        for dim in along
        if not (stepped and roles.is_anonymous(dim) and placed.sizes[dim] > 1)
    ]


def _positioned(placed: Placed) -> set[str]:
    """The unnamed dimensions that vectors such as x and y account for: of equals, the last."""
    found: set[str] = set()
    for _, along in {
        roles.compass(k): n for k, n in placed.neighbours.items() if roles.compass(k)
    }.values():
        found.update([dim for dim in along if roles.is_anonymous(dim) and dim not in found][-1:])
    return found


def _log_if_guessed(
    placed: Placed, dims: list[str], reason: str, clocked: list[str], positioned: set[str]
) -> None:
    name, dim = placed.field.name, dims[0]
    axes = listing(f"{d} ({n})" for d, n in placed.sizes.items())
    if roles.is_anonymous(dim) and placed.sizes[dim] > 1 and (len(dims) > 1 or dim not in clocked):
        warn(
            f"The axes of '{name}' have no names: {axes}. Time is taken to be {dim}, {reason}. "
            "If that is wrong, name the right one with --time-dim."
        )
    before = placed.dims[: placed.dims.index(dim)] if dim != placed.dims[-1] else ()
    for other in before:
        if roles.is_anonymous(other) and placed.sizes[other] > 1 and other not in positioned:
            warn(
                f"The axis {other} of '{name}' comes before time and has no name: {axes}. It is "
                f"taken for space. If it lists runs, pick one with --select {other}=0."
            )
