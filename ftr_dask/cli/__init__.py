"""The command ``ftr``: argument parsing and printing only."""

from ftr_dask.cli.commands import main

__all__ = ["main"]
