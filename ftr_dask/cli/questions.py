"""The commands that answer questions about a front."""

import math
from typing import Any

import click

from ftr_dask.cli import options
from ftr_dask.cli.console import reporting
from ftr_dask.cli.displays import print_notice
from ftr_dask.cli.jobs import show
from ftr_dask.messages import InputError

_TABLE = "The table: .csv, or .nc."


@click.command()
@click.argument("source", nargs=-1, required=True)
@click.option(
    "-o",
    "--output",
    metavar="PATH",
    required=True,
    help=f"{_TABLE} That has the arrival times too.",
)
@click.option(
    "--at", metavar="NAME=VALUE", multiple=True, help="For a family, each parameter's value."
)
@click.option("--samples", metavar="TABLE", help="For a family, a CSV file of parameter sets.")
@click.option("--threshold", type=float, help="The value on the front. [default: midway]")
@options.reading
@options.overwrite
@options.verbose
def measure(source: tuple[str, ...], output: str, threshold: float | None, **flags: Any) -> None:
    """Write the size, place and speed of the front in SOURCE, which may be a model or a family."""
    with reporting():
        from ftr_dask.field.origin import paths_behind
        from ftr_dask.measuring.api import front_quantities
        from ftr_dask.settings import GridSettings, SourceSettings, checked
        from ftr_dask.sources.ftr_outputs import is_model
        from ftr_dask.sources.snapshots import read
        from ftr_dask.store.remote_outputs import refuse_to_replace_inputs
        from ftr_dask.workflow.answers import table_output, write_table

        target = table_output(output, flags["overwrite"], [*source, flags["samples"]])
        if len(source) == 1 and is_model(source[0]):
            found = _of_a_model(source[0], threshold, flags)
        elif flags["at"] or flags["samples"]:
            raise InputError(
                "--at and --samples are for a family. Give its store, or leave them out."
            )
        else:
            entry = checked(SourceSettings, options.reading.of(flags) | {"path": list(source)})
            grid = entry.model_dump(include=set(GridSettings.model_fields))
            q: Any = read(entry.path, entry)[0]
            refuse_to_replace_inputs(target, paths_behind(q))
            found = front_quantities(q, threshold, **grid)
        write_table(found, target)
        print_notice(f"Wrote {output}")


def _of_a_model(path: str, threshold: float | None, flags: dict[str, Any]) -> Any:
    from ftr_dask.model.interpolation import reconstruction
    from ftr_dask.model.quantities import quantities_of
    from ftr_dask.predict.family import Family
    from ftr_dask.store.model_store import open_model

    reading = options.reading.of(flags)
    variable = reading.pop("variable", None)
    options.refuse(reading, "a model is measured as it was fitted")
    if isinstance(variable, list):
        raise click.UsageError("One front is measured at a time. Give --variable once.")
    rom = open_model(path)
    if not (rom.runs or flags["at"] or flags["samples"]):
        return quantities_of(rom, reconstruction(rom), variable, threshold)
    found = Family(rom).front_quantities(parameter_sets(rom, flags), None, threshold, variable)
    return found if flags["samples"] else found.squeeze("sample", drop=True)


def parameter_sets(rom: Any, flags: dict[str, Any]) -> dict[str, Any]:
    """From --samples, with any that are the same in all from --at."""
    from ftr_dask.settings import assignments
    from ftr_dask.workflow.given_tables import columns_in

    if not rom.runs:
        raise InputError(
            f"{rom.location} is the model of one run. Fit a family, as with "
            "ftr fit 'phi_{ratio}'."
        )
    names = list(rom.runs.parameters)
    if not (flags["at"] or flags["samples"]):
        raise InputError(f"Give the family's parameters, as in --at {names[0]}=VALUE.")
    sampled = columns_in(flags["samples"], names) if flags["samples"] else {}
    return sampled | assignments(flags["at"])


def write_probes(family: str, times: list[str] | None, flags: dict[str, Any]) -> None:
    with reporting():
        from ftr_dask.predict.family import Family
        from ftr_dask.store.model_store import open_model
        from ftr_dask.workflow.answers import table_output, write_table
        from ftr_dask.workflow.given_tables import columns_in

        inputs = [family, flags["probes"], flags["samples"]]
        target = table_output(flags["output"], flags["overwrite"], inputs)
        rom = open_model(family)
        sets, points = (
            parameter_sets(rom, flags),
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
