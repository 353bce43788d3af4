"""Imported by the fork server alone, so that each worker starts with all of this loaded."""

import signal
from importlib import import_module

from ftr_dask.cli.startup import lasting_objects

# Ctrl-C reaches the workers too, but it is the client that shuts them down.
signal.signal(signal.SIGINT, signal.SIG_IGN)

with lasting_objects():
    import_module("distributed")
    import_module("ftr_dask.fitting.pipeline")
    import_module("ftr_dask.sources.reader")
    import_module("ftr_dask.compression.pipeline")
