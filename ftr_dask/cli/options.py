"""Groups of flags that several commands share. Their names are those of the settings."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

_UNSET = (None, ())


class Flags:
    """A decorator that adds flags, and later takes their values from a command's arguments."""

    def __init__(self, *flags: tuple[str, Any, str], many: tuple[str, ...] = ()) -> None:
        self._flags, self._many = flags, many

    def __call__(self, command: Callable[..., Any]) -> Callable[..., Any]:
        for name, kind, text in reversed(self._flags):
            options: dict[str, Any] = {"help": text, "multiple": name in self._many}
            if kind is bool:
                options["is_flag"] = True
            elif isinstance(kind, list):
                options["type"] = click.Choice(kind)
            else:
                options["metavar"] = kind
            command = click.option(f"--{name.replace('_', '-')}", **options)(command)
        return command

    def of(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """The values of those of these flags that were given."""
        values = {name: arguments[name] for name, _, _ in self._flags}
        given = {k: v for k, v in values.items() if v not in _UNSET}
        return {
            k: list(v) if k in self._many and len(v) > 1 else v[0] if k in self._many else v
            for k, v in given.items()
        }


class TimesCommand(click.Command):
    """Lets ``--times`` take several values after one flag."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for arg in args:
            is_a_time = arg.lstrip("-.")[:1].isdigit() and not Path(arg).exists()
            joined += ["--times", arg] if joined[-2:-1] == ["--times"] and is_a_time else [arg]
        return super().parse_args(ctx, joined)


def times(given: tuple[str, ...]) -> list[str] | None:
    """The values of ``--times``, which commas may separate too."""
    parts = [part.strip() for text in given for part in text.split(",")]
    return [*filter(None, parts)] if given else None


def output(text: str, **more: Any) -> Any:
    return click.option("-o", "--output", metavar="PATH", help=text, **(more or {"required": True}))


def refuse(given: Mapping[str, Any], reason: str) -> None:
    """Raise a usage error if any of these flags, which cannot apply, has a value."""
    named = [name for name, value in given.items() if value is not False and value not in _UNSET]
    if named:
        flag = "--json" if named[0] == "as_json" else f"--{named[0].replace('_', '-')}"
        raise click.UsageError(f"{flag} cannot apply: {reason}. Leave it out.")


reading = Flags(
    (
        "variable",
        "NAME",
        "The field, if the files hold several. Repeat it for several on one front.",
    ),
    ("group", "PATH", "The group that holds it."),
    ("time_dim", "NAME", "The time dimension, or the variable that holds the times."),
    ("select", "DIM=PART", "Take part: species=2, time=10:50:2, x=0.2..0.8. May be repeated."),
    ("fill", "VALUE", "Put this value where data is missing."),
    ("missing", "VALUE", "This value stands for missing data. May be repeated."),
    ("exclude", "NAME", "Leave out files of this name or glob. May be repeated."),
    ("resample", "STEP", "Put a mesh onto a grid of this spacing, or of DX,DY[,DZ]."),
    ("engine", "NAME", "Have this backend of xarray open the files, such as cfgrib."),
    ("periodic", "DIM[=PERIOD]", "Axes that wrap, as in x,y."),
    ("spacing", "[DIM=]STEP", "The size of a cell, in place of the coordinates."),
    ("coordinates", "X,Y[,Z]", "The positions of a curvilinear grid's points."),
    ("axisymmetric", "RADIUS", "The data is a section of revolution, with this as its radius."),
    many=("variable", "coordinates", "select", "missing", "exclude", "periodic", "spacing"),
)
runs = Flags(
    ("runs", "FILE", "A table of sources and parameters, or a file of runs."),
    ("columns", "NAME,...", "Those of the table that are parameters."),
)
fitting = Flags(
    ("rank", "N", "The number of modes. [default: 10]"),
    ("tol", "ERROR", "Find the least rank with at most this relative error."),
    ("threshold", "VALUE", "The value on the front. [default: midway between the states]"),
    (
        "method",
        ["auto", "refined", "distance", "general", "transport"],
        "auto chooses each variable's form; refined fits one front; transport moves a few "
        "snapshots; distance is the paper's. [default: auto]",
    ),
    ("weights", ["volume", "equal"], "Count each point by its size, or alike. [default: volume]"),
    ("lead", "NAME", "The variable whose contour starts the fit. [default: the first]"),
    (
        "sweeps",
        "N",
        "The most sweeps of refinement; left-out snapshots may choose fewer. [default: 12 to 21]",
    ),
    ("scales", "NAME=log", "A family's parameters' scales: linear or log. [default: chosen]"),
    ("validate", bool, "Also predict held-out times, or runs, by a fit without them."),
    ("svd", ["auto", "randomized", "exact"], "[default: auto]"),
    ("norm", ["frobenius", "spectral"], "The norm of the errors. [default: frobenius]"),
    ("seed", "N", "Seeds the randomized SVD. [default: 0]"),
)
resizing = Flags(
    ("rank", "N", "The number of modes. [default: the model's]"),
    ("tol", "ERROR", "Find the least rank with at most this relative error."),
)
limits = Flags(
    ("tol", "ERROR", "The most relative error, in the Frobenius norm."),
    ("max_error", "ERROR", "The most error at any point, in the data's units."),
)
cluster = Flags(
    ("workers", "N", "Worker processes. [default: one for each core]"),
    ("threads", "N", "Threads of each worker. [default: 1, or 2 with an object store]"),
    ("memory_limit", "SIZE", "Memory of each worker, such as 4GB."),
    ("scheduler", "ADDRESS", "Join this running dask scheduler."),
    ("scheduler_file", "FILE", "Join the scheduler that wrote this file."),
    ("cluster", ["local", "slurm", "pbs"], "The kind of cluster to start. [default: local]"),
    ("queue", "NAME", "Batch: the partition or queue."),
    ("account", "NAME", "Batch: the account to charge."),
    ("walltime", "HH:MM:SS", "Batch: the time limit of each job. [default: the site's, or 1 hour]"),
    ("workers_per_job", "N", "Batch: workers in each job. [default: 1]"),
    ("max_workers", "N", "Batch: grow to this many workers under load."),
    ("lifetime", "TIME", "Batch: retire and replace workers after this long, such as 55m."),
    ("interface", "NAME", "Batch: the network interface, such as ib0."),
    ("host", "ADDRESS", "Batch: the address on which the scheduler listens."),
    ("max_wait", "TIME", "Give up after this long without any worker. [default: 24h]"),
)
overwrite = Flags(("overwrite", bool, "Replace an earlier output of the same kind."))
running = Flags(
    ("scratch", "FOLDER|URL", "Where the working files go. [default: beside the output]"),
    ("dry_run", bool, "Print the plan, and do nothing."),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
verbose = click.option(
    "-v",
    "--verbose",
    is_flag=True,
    expose_value=False,
    callback=lambda context, _, given: given and context.meta.update(verbose=True),
    help="Also show each decision, pass and sweep.",
)
