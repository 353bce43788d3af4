"""The files of an Exodus run: one for each mesh of an adaptive run, and of those one a rank."""

import os
import re

from natsort import natsorted

from ftr_dask.messages import listing, warn
from ftr_dask.sources.access.urls import base_name
from ftr_dask.sources.formats.protocol import UnreadableError

_NAME = re.compile(
    r"(?P<run>.*\.(?:e|exo|ex2|exoii|exodus))(?:-s\.?(?P<mesh>\d+))?(?:\.(?P<ranks>\d+)\.\d+)?",
    re.IGNORECASE,
)
_COPYING = 60  # seconds, by which copying a run may put its files' dates out of order


def is_named_as_exodus(path: str) -> bool:
    return bool(_NAME.fullmatch(base_name(path)))


def one_file_of_each(paths: list[str]) -> list[str]:
    """Any of a run's files stands for all."""
    runs: dict[str, str] = {}
    for path in sorted(paths, key=len):
        runs.setdefault(found["run"] if (found := _NAME.fullmatch(path)) else path, path)
    kept = set(runs.values())
    return [path for path in paths if path in kept]


def files_by_mesh(path: str) -> list[tuple[str, ...]]:
    """For each mesh of the run, its file, or else those of its ranks."""
    folder, name = os.path.split(path)
    if not (named := _NAME.fullmatch(name)):
        return [(path,)]
    meshes: dict[int, dict[int, list[str]]] = {}
    for other in natsorted(os.listdir(folder)):
        if (found := _NAME.fullmatch(other)) and found["run"] == named["run"]:
            cuts = meshes.setdefault(int(found["mesh"] or 0), {})
            cuts.setdefault(int(found["ranks"] or 1), []).append(os.path.join(folder, other))
    chosen = []
    for cuts in (meshes[number] for number in sorted(meshes)):
        ranks = asked if (asked := int(named["ranks"] or 1)) in cuts else min(cuts)
        if len(cuts[ranks]) < ranks:
            raise UnreadableError(
                f"only {len(cuts[ranks])} of its {ranks} pieces lie beside {cuts[ranks][0]}"
            )
        chosen.append(tuple(cuts[ranks]))
    return _without_an_earlier_run(chosen)


def _without_an_earlier_run(meshes: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """A shorter run overwrites the first files of a longer one, and leaves the last."""
    dates = [os.path.getmtime(files[0]) for files in meshes]
    for first in range(1, len(dates)):
        is_written_in_turn = dates[first:] + dates[:first] == sorted(dates)
        if is_written_in_turn and dates[first - 1] - dates[first] > _COPYING:
            stale = listing([base_name(files[0]) for files in meshes[first:]], 4)
            warn(
                f"Left out, as older than the run's first file and so from an earlier run: "
                f"{stale}. If they do belong to it, renew their dates with `touch`."
            )
            return meshes[:first]
    return meshes
