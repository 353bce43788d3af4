"""Defect correction: what stepping a law over a gap leaves of the speed is regressed once more.

That takes out the bias of the grid, and of measuring a diffuse front by its contour alone.
"""

from dataclasses import replace

import numpy as np

from ftr_dask.law.regression import Regression, Structure
from ftr_dask.law.runs import Stretch, TrainingRuns
from ftr_dask.law.samples import Samples
from ftr_dask.law.speed import SpeedLaw
from ftr_dask.law.stepping import Stepper, TooFastError, initial_state
from ftr_dask.scoring.splitters import spread

_GAPS = 8  # which cost about a third of a rollout


def corrected(law: SpeedLaw, training: TrainingRuns, samples: Samples) -> SpeedLaw:
    """Any map stays as it is. In a task."""
    known = [gap for gap in np.unique(samples.gap, axis=0) if training.runs[gap[0]].has_snapshots]
    if not known:
        return law
    gaps = [Stretch(*gap) for gap in spread(np.array(known), _GAPS).tolist()]
    few = samples.within(gaps)
    residuals = few.speeds.copy()
    try:
        for gap in gaps:
            is_own = (few.gap == gap).all(1)
            residuals[is_own] -= _speeds_over(gap, law, training)[few.nodes[is_own]]
    except TooFastError:
        return law
    regression = Regression(training, replace(few, speeds=residuals))
    change = regression.fit(Structure(law.terms)).coefficients
    found = replace(law, coefficients=law.coefficients + change)
    return found if regression.mobility(found) > 0 else law


def _speeds_over(gap: Stretch, law: SpeedLaw, training: TrainingRuns) -> np.ndarray:
    """At all nodes, as they would be measured on the law's own snapshot."""
    own, grid, q = training.runs[gap.run], training.grid, training.lead(gap.run, gap.first)
    stepper = Stepper(law, grid, own.conditions, initial_state(law, grid, q, training.threshold))
    first, last = own.ages[[gap.first, gap.last]]
    stepper.advance(first, last)
    later = grid.distance(stepper.level_set(0), 0.0)
    return (later - grid.distance(q, training.threshold)).ravel() / (last - first)
