"""The runs that a law was learned from. It keeps their measured speeds, and so can be updated."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from ftr_dask.engine.reduction import combine
from ftr_dask.engine.scratch import digest
from ftr_dask.engine.tasks import run
from ftr_dask.law.expectation import Expectation
from ftr_dask.law.learning import Choice, EarlierLaw, Learner
from ftr_dask.law.regression import MapChoice, Structure
from ftr_dask.law.rollouts import FittedLaw
from ftr_dask.law.runs import Conditions, Run, TrainingRuns
from ftr_dask.law.samples import Samples
from ftr_dask.messages import InputError
from ftr_dask.model.drivers import DriverKind
from ftr_dask.model.stored_law import StoredLaw

_PREFIX = "sample_"


def as_arrays(samples: Samples) -> xr.Dataset:
    """For the store."""
    each = vars(samples.thinned()).items()
    return xr.Dataset(
        {_PREFIX + k: (["sample", f"of_{k}"][: v.ndim], v) for k, v in each if v.size}
    )


def fingerprints(training: TrainingRuns) -> list[str]:
    """By which a run is known again: its parameters, and the fronts of its first snapshots."""
    return run("", partial(_fingerprint, training), len(training.runs), local=training.is_private)


def _fingerprint(training: TrainingRuns, number: int) -> list[str]:
    own = training.runs[number]
    sides = own.read(0, range(min(3, len(own.ages)))) >= training.threshold
    return [digest(sides, sorted(own.conditions.parameters.items()))]


@dataclass(frozen=True)
class EarlierRuns:
    """Those of a `law`, which were measured as `samples`."""

    law: StoredLaw
    samples: Samples

    @classmethod
    def of(cls, law: StoredLaw) -> "EarlierRuns":
        arrays = law.rom.lead.diagnostics.arrays
        found = {
            str(k).removeprefix(_PREFIX): v.values for k, v in arrays.items() if _PREFIX in str(k)
        }
        if not found:
            raise InputError("This law keeps none of its runs' speeds. Learn it again.")
        return cls(law, Samples(**{"drivers": np.zeros((len(found["nodes"]), 0)), **found}))

    @property
    def kinds(self) -> dict[str, DriverKind]:
        return {name: DriverKind(*kind) for name, kind in self.law.entries["drivers"].items()}

    @property
    def _order(self) -> list[int]:
        """Of the variables while a law is learned, which has the lead first."""
        return sorted(
            range(len(self.law.rom.variables)), key=lambda k: k != self.law.rom.lead_index
        )

    def joined(self, new: Learner, marks: list[str]) -> tuple[Learner, list[str]]:
        """With the runs of a `new` learner, whose fingerprints are `marks`; and those of all.

        A run that comes again takes the place of its old samples, or it would test itself.
        """
        entries, drivers = self.law.entries, new.training.runs[0].conditions.drivers
        gaps = self.samples.gap
        kept = [
            k
            for k, mark in enumerate(entries["fingerprints"])
            if mark not in marks and k in gaps[:, 0]
        ]
        runs = [
            Run(
                np.linspace(0, entries["span"], gaps[gaps[:, 0] == k].max(0)[2] + 1),
                conditions=Conditions(
                    {name: v[k] for name, v in entries["parameters"].items()}, drivers
                ),
            )
            for k in kept
        ]
        widths = [len(entries["axes"]) if kind.is_vector else 1 for kind in self.kinds.values()]
        is_given = np.repeat([name in drivers for name in self.kinds], widths).astype(bool)
        old = self.samples.where(np.isin(gaps[:, 0], kept))
        renumbered = np.column_stack([np.searchsorted(kept, old.gap[:, 0]), old.gap[:, 1:]])
        old = replace(old, gap=renumbered, drivers=old.drivers[:, is_given])
        samples = combine(
            old, replace(new.samples, gap=new.samples.gap + np.array([len(kept), 0, 0]))
        )
        speed, choice = self.law.speed, entries["map"] and MapChoice(*entries["map"])
        fronts = [self.law.rom.forms[k].fronts["front"] for k in self._order]
        earlier = EarlierLaw(
            FittedLaw(speed, fronts), Choice(Structure(speed.terms, choice), speed.thickness)
        )
        training = replace(new.training, runs=[*runs, *new.training.runs])
        learner = Learner(training, samples, earlier=earlier if kept else None)
        return learner, [*[entries["fingerprints"][k] for k in kept], *marks]

    def pooled(self, expected: Expectation) -> Expectation:
        """What was `expected` from the new runs, with what the old ones showed."""
        return expected.pooled(self.law.expectation.of_variables(self._order))
