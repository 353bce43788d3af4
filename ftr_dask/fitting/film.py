"""How much of a fit the report's film shows. It is kept in the model, so it must stay small."""

import math

import numpy as np

from ftr_dask.field.domains.domain import View
from ftr_dask.fitting.ingest import Snapshots
from ftr_dask.scoring.splitters import spread
from ftr_dask.settings import RUN

# At a byte each, the film stays below the modes' size and fits the page.
_VALUES_A_MODE_VALUE, _MIN_VALUES, _MAX_VALUES = 3, 150_000, 2_400_000
# Enough to show motion; beyond the usual number, pixels come first.
_MIN_FRAMES, _USUAL_FRAMES, _MAX_FRAMES = 16, 32, 100
# A family shares the same room among its runs.
_WORST_RUNS = 4
_MAX_RUNS, _MIN_FRAMES_A_RUN, _USUAL_FRAMES_A_RUN = 12, 6, 16


class FilmPlan:
    """The frames and pixels of each variable's film, for a model of that `rank`.

    It shows the `worst` snapshots, and the runs of the first few of those.
    """

    def __init__(self, snapshots: Snapshots, rank: int, worst: list[int]) -> None:
        field = snapshots.statistics.field
        values = min(_VALUES_A_MODE_VALUE * rank * math.prod(field.shape), _MAX_VALUES)
        self._values = max(values // len(snapshots.variables), _MIN_VALUES)
        run = field.array[RUN].values if snapshots.work.job.is_family else np.zeros(field.times)
        wanted = [*dict.fromkeys([*run[worst][:_WORST_RUNS], *spread(np.unique(run), _MAX_RUNS)])]
        self._runs = [np.flatnonzero(run == k) for k in sorted(wanted[:_MAX_RUNS])]
        self._worst = worst

    @property
    def points(self) -> int:
        """In a frame, over all planes."""
        usual = max(_USUAL_FRAMES, _USUAL_FRAMES_A_RUN * len(self._runs))
        return self._values // min(usual, sum(map(len, self._runs)))

    def rows(self, planes: list[View]) -> np.ndarray:
        """The snapshots that these `planes` leave room for."""
        frames = max(self._values // sum(plane.pixels.size for plane in planes), _MIN_FRAMES)
        each = int(np.clip(frames // len(self._runs), _MIN_FRAMES_A_RUN, _MAX_FRAMES))
        return np.unique(
            [
                row
                for run in self._runs
                for row in (*spread(run, each), *np.intersect1d(run, self._worst))
            ]
        )
