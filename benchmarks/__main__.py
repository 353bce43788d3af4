"""``python -m benchmarks [NAME ...]``, by default with the first three of these names:

accuracy, distance, speed, unseen, general, transport, prediction, families, questions, campaigns,
samples, laws, operators, simulation, compression, scale, clusters, memory, mesh, resampling.
"""

import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import ftr_dask as ftr

warnings.simplefilter("ignore", ftr.FtrWarning)
for name in sys.argv[1:] or ["accuracy", "distance", "speed"]:
    with tempfile.TemporaryDirectory(prefix="ftr-bench-") as folder:
        import_module(f"benchmarks.{name}").run(Path(folder))
