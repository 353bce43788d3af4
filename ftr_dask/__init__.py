"""Front Transport Reconstruction: q(x, t) ≈ f(φ_n(x, t)), with φ_n a level set of rank n.

The names in ``__all__``, and those that ``ftr_dask.cases`` and ``ftr_dask.report`` export, are the
public interface. Every other module is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ftr_dask.messages import FtrWarning, InputError

if TYPE_CHECKING:
    from ftr_dask.compression.api import compress
    from ftr_dask.distance.api import signed_distance
    from ftr_dask.fitting.api import fit, pod
    from ftr_dask.measuring.api import front_quantities
    from ftr_dask.model.law import Law
    from ftr_dask.model.model import Model
    from ftr_dask.model.simulation.equation import ReactionAdvectionDiffusion
    from ftr_dask.predict.api import fit_parametric
    from ftr_dask.predict.family import Family, load
    from ftr_dask.predict.learning import learn
    from ftr_dask.sources.runs import open_runs
    from ftr_dask.sources.snapshots import open_snapshots

__version__ = "0.4.0"
__all__ = [
    "Family",
    "FtrWarning",
    "InputError",
    "Law",
    "Model",
    "ReactionAdvectionDiffusion",
    "compress",
    "fit",
    "fit_parametric",
    "front_quantities",
    "learn",
    "load",
    "open_runs",
    "open_snapshots",
    "pod",
    "signed_distance",
]

# Imported on first use, so that `ftr --help` and starting workers do not wait for everything.
_HOMES = {
    "Family": "predict.family",
    "compress": "compression.api",
    "fit_parametric": "predict.api",
    "Law": "model.law",
    "learn": "predict.learning",
    "Model": "model.model",
    "ReactionAdvectionDiffusion": "model.simulation.equation",
    "fit": "fitting.api",
    "front_quantities": "measuring.api",
    "load": "predict.family",
    "open_runs": "sources.runs",
    "open_snapshots": "sources.snapshots",
    "pod": "fitting.api",
    "signed_distance": "distance.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ftr_dask' has no attribute {name!r}")
    return getattr(import_module(f"ftr_dask.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
