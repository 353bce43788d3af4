"""Go through a source's files, opening each once, and learn what they hold."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from ftr_dask import progress
from ftr_dask.engine.credentials import public_name
from ftr_dask.engine.location import is_url
from ftr_dask.field.decoding import FLOAT_FILL, Decoding, Missing
from ftr_dask.field.mesh import Mesh, same_sites
from ftr_dask.messages import InputError, listing, warn
from ftr_dask.resampling.planning import Wanted
from ftr_dask.settings import OUR_MARK, ReadSettings
from ftr_dask.sources.companions import RunFiles
from ftr_dask.sources.contents.choice import FieldChoice, FieldInFile
from ftr_dask.sources.contents.detection import choose
from ftr_dask.sources.contents.numbering import Numbering, numbering
from ftr_dask.sources.contents.records import Records
from ftr_dask.sources.contents.registry import Group, open_file
from ftr_dask.sources.contents.scan import (
    FileContents,
    Scanner,
    check_same_grid,
    ghost_cells,
    unlike_the_others,
)
from ftr_dask.sources.contents.ugrid import UgridMesh, mesh_under
from ftr_dask.sources.contents.wrf import valid_part
from ftr_dask.sources.fill_detection import FillValueDetector, shows_a_fill_value
from ftr_dask.sources.formats.picture_names import axes_in_names
from ftr_dask.sources.formats.protocol import UnreadableError
from ftr_dask.sources.formats.series_files import SeriesFiles
from ftr_dask.sources.ftr_outputs import is_ours, log_left_out, refuse_models_and_tables
from ftr_dask.sources.mesh_formats.amrex_files import is_plotfile
from ftr_dask.sources.mesh_formats.mesh_series import MeshSeries
from ftr_dask.sources.mesh_formats.resampled import plan_for
from ftr_dask.sources.mesh_formats.vtk_files import VTK_SUFFIXES

T = TypeVar("T")
_EAGER_VALUES = 2**24  # in a snapshot; up to here, a sample is cheap however it is compressed
_REMOTE_SHARE, _FEW_VALUES = 1 / 8, 2**18  # of a remote source, which may be fetched twice


@dataclass(frozen=True)
class Series:
    """The `files` that hold records of the field, in the order of their `names`.

    `also` is missing besides what each file declares, and `rule` says in words what is. `ghosts`
    is what the first file says of ghost cells, and `attrs` are its own.
    """

    choice: FieldChoice
    files: list[FileContents]
    names: Numbering
    also: Missing
    rule: str
    ghosts: list[str]
    on_mesh: UgridMesh | None
    attrs: dict[str, Any]
    usual_selection: Mapping[str, str]


def scan_series(run: RunFiles, settings: ReadSettings, keep_empty: bool, wanted: Wanted) -> Series:
    """The first file that is not one of our outputs decides what the others must hold."""
    found = run.files
    names = numbering(found)
    is_vtk = all(path.lower().endswith(VTK_SUFFIXES) or is_plotfile(path) for path in found)
    if len(found) > 1 and (is_vtk or axes_in_names(found)) and not settings.engine:
        found = [SeriesFiles.of(names.names)]
        names = replace(names, names=found)
    ours = list(itertools.takewhile(is_ours, names.names)) if len(found) > 1 else []
    skip_ours = 1 < len(found) > len(ours)
    paths = names.names[len(ours) :] if skip_ours else names.names
    # Our outputs must not pass for further files of the run, so look for one that is not.
    several = any(not (skip_ours and is_ours(path)) for path in paths[1:])
    with open_file(paths[0]) as root:
        refuse_models_and_tables(root)
        choice = choose(root, several, settings)
        steps = choice.steps(root) if choice.step_at is not None and not several else None
        placed = next(filter(None, (choice.placed(root, part) for part in choice.parts(root))))
        if isinstance(placed.field, MeshSeries):
            others = [path for path in _spread(paths[1:]) if not (skip_ours and is_ours(path))]
            choice = _resampled_if_needed(choice, placed.field, others, wanted, settings)
            placed = next(filter(None, (choice.placed(root, part) for part in choice.parts(root))))
        usual = {**valid_part(placed), **placed.field.usual_selection}
        ghosts, decoding = ghost_cells(placed), placed.field.decoding
        on_mesh, is_series = mesh_under(placed, run.mesh_file), placed.field.is_series
        attrs = {k: v for k, v in placed.group.attrs.items() if k != OUR_MARK}
    also = Missing() if is_series else _further_missing(paths, choice)

    scanner = Scanner(choice, also, settings.fill, len(paths) if several else 1, keep_empty)
    files: list[FileContents] = []
    skipped: list[str] = []
    with progress.track("Scanning files" if len(paths) > 20 else "", len(paths)) as advance:
        for path in paths:
            with open_file(path) as root:
                if skip_ours and OUR_MARK in root.attrs:
                    ours.append(path)
                else:
                    files += _scan_file(root, scanner, files[:1], path == paths[-1], skipped)
                    if on_mesh and path != paths[0]:
                        _check_same_mesh(root, choice, on_mesh.mesh)
            advance()
    if skip_ours and ours:
        log_left_out(ours)
        names = numbering(set(found) - set(ours))
    if skipped:
        warn(f"These steps have no '{choice.name}', and are left out: {listing(skipped, 6)}.")
        steps = steps and numbering(
            file.part.location.split("/")[choice.step_at or 0] for file in files
        )
    if not files:
        raise InputError(
            f"{public_name(paths[0])} has no snapshots of '{choice.name}': '{choice.time.dim}' "
            "has length 0. Check that the run wrote its output."
        )
    return Series(
        choice,
        files,
        steps or names,
        also,
        _in_words(decoding, also),
        ghosts,
        on_mesh,
        attrs,
        usual,
    )


def _resampled_if_needed(
    choice: FieldChoice,
    first: MeshSeries,
    others: list[str],
    wanted: Wanted,
    settings: ReadSettings,
) -> FieldChoice:
    """By the `first` file's field, and by those in some `others`."""
    fields = [first]
    for path in others:
        with open_file(path) as root:
            field = root.find(f"/{choice.location}")
            fields += [field] if isinstance(field, MeshSeries) else []
    if wanted is None and all(field.stays_on(first.first) for field in fields):
        return choice
    return replace(choice, resampling=plan_for(fields, wanted, settings.fill is not None))


def _check_same_mesh(root: Group, choice: FieldChoice, first: Mesh) -> None:
    placed = choice.placed(root, choice.parts(root)[0])
    # In netCDF, the coordinates are compared instead.
    if (
        placed
        and placed.field.is_series
        and (its_mesh := mesh_under(placed))
        and not same_sites(first, its_mesh.mesh)
    ):
        raise UnreadableError(
            "its mesh differs from the first file's. Give --resample a spacing, for one grid"
        )


def _scan_file(
    root: Group, scanner: Scanner, first: list[FileContents], is_last: bool, skipped: list[str]
) -> list[FileContents]:
    """The parts that have records. Only the very first keeps its coordinates."""
    parts, found = scanner.choice.parts(root), list(first)
    for part in parts or [FieldInFile(root.path, "")]:
        placed = scanner.choice.placed(root, part)
        if placed is None and not part.steps:
            raise unlike_the_others(part, scanner.choice)
        if placed is None:
            skipped.append(part.location.rpartition("/")[0])
        elif (contents := scanner.scan(placed, part, is_last and part == parts[-1])).records:
            check_same_grid(found[0] if found else contents, contents)
            found.append(replace(contents, coords={}) if found else contents)
    return found[len(first) :]


def _further_missing(paths: list[str], choice: FieldChoice) -> Missing:
    """Sample the start, the middle and the end of the series."""
    sampler, eager = FillValueDetector(), None
    for path in _spread(paths):
        with open_file(path) as root:
            for part in _spread(choice.parts(root)):
                placed = choice.placed(root, part)
                if placed and placed.field.is_number and choice.time.dim in (None, *placed.dims):
                    axis = placed.dims.index(choice.time.dim) if choice.time.dim else None
                    records = Records(placed.field, axis, Missing(), None)
                    eager = _is_worth_sampling(records, paths) if eager is None else eager
                    if not sampler.take(records, eager):
                        return Missing()
    return sampler.verdict()


def _is_worth_sampling(records: Records, paths: list[str]) -> bool:
    """For undeclared fill values. Where it is too costly, the pass that copies the data finds them.

    Over a network, one snapshot is looked at first: a fixed mask shows in each.
    """
    field, count = records.field, len(records)
    if field.size > _EAGER_VALUES * count:
        return False
    if not is_url(paths[0]):
        return True
    axis = records.axis
    together = field.chunks[axis] if field.chunks and axis is not None else count if axis else 1
    is_cheap = together <= _REMOTE_SHARE * count * len(paths) or field.size <= _FEW_VALUES
    return bool(field.size) and is_cheap and shows_a_fill_value(records)


def _spread(items: list[T]) -> list[T]:
    return [items[k] for k in sorted({0, len(items) // 2, len(items) - 1})] if items else []


def _in_words(decoding: Decoding, also: Missing) -> str:
    rule = decoding.missing | also
    marks = [f"{mark:g}" for mark in rule.marks if mark != FLOAT_FILL]
    limited = rule.low > -math.inf or rule.high < math.inf
    return " and ".join(
        [listing(marks)] * bool(marks)
        + [f"all outside the valid range {rule.low:g} to {rule.high:g}"] * limited
    )
