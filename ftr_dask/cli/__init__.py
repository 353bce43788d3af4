"""The command ``ftr``: argument parsing and printing only."""

from ftr_dask.cli.commands import main
from ftr_dask.cli.startup import quick_exit

__all__ = ["main", "program"]


def program() -> None:
    """`main`, in a process that is its own."""
    with quick_exit():
        main()
