"""The commands that answer questions about a front."""

import math
from typing import Any

import click

from ftr_dask.cli import options
from ftr_dask.cli.console import reporting
from ftr_dask.cli.displays import print_notice
from ftr_dask.cli.jobs import cluster_flags, show
from ftr_dask.cli.startup import lasting_objects, one_thread_a_task, warm_up_workers
from ftr_dask.messages import InputError

_TABLE = "The table: .csv, or .nc."


@click.command(cls=options.TimesCommand)
@click.argument("source", nargs=-1, required=True)
@options.output(f"{_TABLE} That has the arrival times too, and the statistics of --samples.")
@click.option(
    "--at", metavar="NAME=VALUE", multiple=True, help="For a family, each parameter's value."
)
@click.option("--samples", metavar="TABLE", help="For a family, a CSV file of parameter sets.")
@click.option(
    "--times",
    metavar="T...",
    multiple=True,
    help="For a model. Or FIRST:LAST:STEP. [default: its own]",
)
@click.option("--threshold", type=float, help="The value on the front. [default: midway]")
@options.reading
@options.overwrite
@options.as_json
@options.cluster
@options.verbose
def measure(source: tuple[str, ...], output: str, **flags: Any) -> None:
    """Write the size, place and speed of the front in SOURCE, which may be a model or a family."""
    with reporting():
        one_thread_a_task()
        if cluster_flags(flags) and not (flags["scheduler"] or flags["scheduler_file"]):
            warm_up_workers()
        with lasting_objects():
            from ftr_dask import progress
            from ftr_dask.cluster.connect import cluster_for
            from ftr_dask.cluster.settings import ClusterSettings
            from ftr_dask.settings import checked
            from ftr_dask.sources.ftr_outputs import is_model
            from ftr_dask.workflow.answers import table_output
            from ftr_dask.workflow.measuring import summary_of_fronts

        target = table_output(output, flags["overwrite"], [*source, flags["samples"]])
        write = _of_a_model if len(source) == 1 and is_model(source[0]) else _of_a_run
        cluster = checked(ClusterSettings, cluster_flags(flags))
        with cluster_for(cluster, 0), progress.stage("Measuring"):
            found = write(source, target, flags)
        print_notice(f"Wrote {output}")
        title, facts, lines = summary_of_fronts(found)
    show(title, facts | {"quantities": output}, lines, flags["as_json"])


def _of_a_run(source: tuple[str, ...], target: Any, flags: dict[str, Any]) -> Any:
    from ftr_dask.field.origin import paths_behind
    from ftr_dask.measuring.api import front_quantities
    from ftr_dask.settings import GridSettings, SourceSettings, checked
    from ftr_dask.sources.paths import find_files
    from ftr_dask.sources.snapshots import read
    from ftr_dask.store.remote_outputs import refuse_to_replace_inputs
    from ftr_dask.workflow.answers import write_table

    if flags["at"] or flags["samples"]:
        find_files(source)  # a mistyped name is the likelier cause
        raise InputError("--at and --samples are for a family. Give its store, or leave them out.")
    options.refuse({"times": flags["times"]}, "a run has its own times, which --select picks from")
    entry = checked(SourceSettings, options.reading.of(flags) | {"path": list(source)})
    grid = entry.model_dump(include=set(GridSettings.model_fields))
    q: Any = read(entry.path, entry)[0]
    refuse_to_replace_inputs(target, paths_behind(q))
    write_table(found := front_quantities(q, flags["threshold"], **grid), target)
    return found


def _of_a_model(source: tuple[str, ...], target: Any, flags: dict[str, Any]) -> Any:
    from ftr_dask.model.interpolation import reconstruction
    from ftr_dask.model.quantities import quantities_of
    from ftr_dask.settings import checked
    from ftr_dask.store.model_store import open_model
    from ftr_dask.workflow.answers import write_table
    from ftr_dask.workflow.definition import Measure
    from ftr_dask.workflow.measuring import write_quantities

    reading = options.reading.of(flags)
    variable = reading.pop("variable", None)
    options.refuse(reading, "a model is measured as it was fitted")
    if isinstance(variable, list):
        raise click.UsageError("One front is measured at a time. Give --variable once.")
    rom, times = open_model(source[0]), options.times(flags["times"])
    if rom.runs or flags["at"] or flags["samples"]:
        given = {key: flags[key] for key in ("at", "samples", "threshold")}
        wanted = checked(Measure, given | {"times": times, "variable": variable})
        return write_quantities(rom, wanted, target)
    found = quantities_of(rom, reconstruction(rom, None, times), variable, flags["threshold"])
    write_table(found, target)
    return found


def write_probes(family: str, times: list[str] | None, flags: dict[str, Any]) -> None:
    with reporting():
        from ftr_dask.predict.family import Family
        from ftr_dask.settings import assignments
        from ftr_dask.store.model_store import open_model
        from ftr_dask.workflow.answers import table_output, write_table
        from ftr_dask.workflow.given_tables import columns_in
        from ftr_dask.workflow.measuring import parameter_sets

        inputs = [family, flags["probes"], flags["samples"]]
        target = table_output(flags["output"], flags["overwrite"], inputs)
        rom = open_model(family)
        sets, points = (
            parameter_sets(rom, assignments(flags["at"]), flags["samples"]),
            columns_in(flags["probes"], rom.coordinate_names),
        )
        write_table(Family(rom).probe(sets, points, times), target)
        print_notice(f"Wrote {flags['output']}")


@click.command()
@click.argument("family")
@click.argument("observed")
@click.option(
    "--noise",
    metavar="[NAME=]SIZE",
    multiple=True,
    required=True,
    help="The observations' standard deviation.",
)
@click.option("-o", "--output", metavar="PATH", help=f"{_TABLE} It takes the posterior's draws.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the draws.")
@options.overwrite
@options.as_json
@options.verbose
def calibrate(
    family: str, observed: str, noise: tuple[str, ...], output: str | None, **flags: Any
) -> None:
    """Find the parameters of a FAMILY that explain what was OBSERVED: probes, or snapshots."""
    with reporting():
        from ftr_dask.predict.family import Family
        from ftr_dask.settings import checked
        from ftr_dask.store.model_store import open_model
        from ftr_dask.workflow.answers import table_output, write_table
        from ftr_dask.workflow.definition import Calibrate
        from ftr_dask.workflow.given_tables import read_observations

        given = checked(Calibrate, {"observed": observed, "noise": list(noise)})
        target = output and table_output(output, flags["overwrite"], [family, observed])
        rom = open_model(family)
        if not rom.runs:
            raise InputError(
                f"{family} is the model of one run, and has no parameters. Fit a family."
            )
        found = Family(rom).calibrate(
            read_observations(observed, rom), given.noise, seed=flags["seed"]
        )
        if target:
            write_table(found.samples, target)
    intervals = found.intervals()
    lines = {
        name: f"{found.best[name]:.6g}; 90% lie from {low:.6g} to {high:.6g}"
        + ", as the best fit is at the edge of the runs' range" * (name in found.at_edge)
        + ", so it is not fixed" * (name in found.unfixed)
        for name, (low, high) in intervals.items()
    }
    ends = {k: [end if math.isfinite(end) else None for end in v] for k, v in intervals.items()}
    facts = {
        "best": found.best,
        "intervals": ends,
        "unfixed": found.unfixed,
        "at_edge": found.at_edge,
    }
    show(f"Calibration to {observed}", facts, lines, flags["as_json"])
