"""The commands that write a field."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ftr_dask.cli import options, questions
from ftr_dask.cli.console import reporting
from ftr_dask.cli.displays import print_notice
from ftr_dask.cli.jobs import cluster_flags, show
from ftr_dask.cli.startup import warm_up_workers
from ftr_dask.messages import InputError


def _field_output(command: Any) -> Any:
    level_set = click.option(
        "--level-set", is_flag=True, help="Write φ too, whose zero contour is the front."
    )
    output = options.output("The file or store: .nc, .zarr, or for ParaView .pvd or .xdmf.")
    return output(level_set(command))


@click.command(cls=options.TimesCommand)
@click.argument("model")
@_field_output
@click.option("--rank", type=int, help="Use only the first modes.")
@click.option("--times", metavar="T...", multiple=True, help="Times or dates in the fitted span.")
@click.option(
    "--through",
    type=click.Choice(["coefficients", "distances", "values", "transport"]),
    help="What is interpolated for --times. [default: what the fit found best]",
)
@options.overwrite
@options.cluster
@options.verbose
def reconstruct(
    model: str, rank: int | None, times: tuple[str, ...], through: str | None, **flags: Any
) -> None:
    """Write the field of a MODEL or a compressed run, with its names, coordinates and units.

    It runs in this process. For a .zarr output, flags may ask for a cluster.
    """

    def expansion(loaded: Any) -> Any:
        from ftr_dask.model.interpolation import reconstruction

        return reconstruction(loaded, rank, options.times(times), through)

    if not times:
        options.refuse({"through": through}, "without --times, nothing is interpolated")
    needs_model = rank is not None or bool(times) or flags["level_set"]
    if Path(model).is_dir() or not _decompressed(model, flags, needs_model):
        _write(model, flags, expansion)


def _decompressed(path: str, flags: dict[str, Any], needs_model: bool) -> bool:
    """Write the field of a compressed run, if `path` is one."""
    with reporting():
        if (archive := archive_at(path)) is None:
            return False
        if needs_model:
            raise InputError(
                f"{path} is a compressed run, and --rank and --times are for models, as is "
                "--level-set. For some of its snapshots, use xarray.open_dataset(...).sel(...)."
            )
        from ftr_dask.compression.export import decompress

        target, cluster = _field_place(flags, path)
        decompress(archive, target, cluster)
        print_notice(f"Wrote {flags['output']}")
        return True


@click.command(cls=options.TimesCommand)
@click.argument("family")
@_field_output
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="Each parameter's value.")
@click.option(
    "--probes", metavar="TABLE", help="A CSV file of points. Only they are written, to .csv or .nc."
)
@click.option("--samples", metavar="TABLE", help="With --probes, a CSV file of parameter sets.")
@click.option("--start", metavar="FILE", help="For a law: a snapshot, a mask or a picture.")
@click.option("--drivers", metavar="FILE", help="For a law. [default: the start's file]")
@click.option(
    "--times", metavar="T...", multiple=True, help="Or FIRST:LAST:STEP. [default: the runs' own]"
)
@options.overwrite
@options.as_json
@options.cluster
@options.verbose
def predict(family: str, at: tuple[str, ...], times: tuple[str, ...], **flags: Any) -> None:
    """Write the field of a run that was not made, from a FAMILY of runs, or a law and a start."""
    if flags["start"]:
        options.refuse({key: flags[key] for key in ("probes", "samples")}, "a law writes a field")
    else:
        options.refuse({"drivers": flags["drivers"]}, "only a law and its --start have drivers")
    if flags["probes"]:
        for_fields = {name: flags[name] for name in ("level_set", "as_json")}
        options.refuse(for_fields | options.cluster.of(flags), "--probes only writes a table")
        questions.write_probes(family, options.times(times), flags | {"at": at})
        return
    if flags["samples"]:
        raise click.UsageError("--samples needs --probes. For the front's size, use ftr measure.")
    if not (at or flags["start"]):
        raise click.UsageError("Missing option '--at', or for a law '--start'.")

    def expansion(loaded: Any) -> Any:
        from ftr_dask.predict.predictor import Predictor
        from ftr_dask.settings import assignments
        from ftr_dask.workflow.measuring import parameter_sets

        if flags["start"]:
            return _by_a_law(loaded, flags | {"at": at, "times": options.times(times)})
        values = parameter_sets(loaded, assignments(at), None)
        return Predictor(loaded).prediction(values, options.times(times))

    loaded, found = _write(family, flags, expansion)
    from ftr_dask.model import verdict

    pairs = zip(loaded.variables, found.variable_attrs)
    expected = {str(variable.name): attrs["expected_error"] for variable, attrs in pairs}
    lines = {
        "verdict" + f", {name}" * (len(expected) > 1): verdict.on_a_prediction(error, name)
        for name, error in zip(loaded.names, expected.values())
    }
    facts = found.attrs | {"expected_error": expected, "prediction": flags["output"]}
    facts |= {} if loaded.law else {"left_out": loaded.lead.scores["left_out"]["typical"]}
    title = "Prediction from the start" if loaded.law else f"Prediction at {', '.join(at)}"
    show(title, facts, lines, flags["as_json"])


def _by_a_law(loaded: Any, flags: dict[str, Any]) -> Any:
    from ftr_dask.model.stored_law import StoredLaw
    from ftr_dask.settings import checked
    from ftr_dask.workflow.definition import Predict
    from ftr_dask.workflow.laws import prediction_of

    if not loaded.law:
        raise InputError("--start is for a law, and this is a model. Make one with `ftr learn`.")
    wanted = checked(Predict, {key: flags[key] for key in Predict.model_fields})
    return prediction_of(StoredLaw(loaded), wanted)


@click.command(cls=options.TimesCommand)
@click.argument("model")
@_field_output
@click.option(
    "--times", metavar="T...", multiple=True, help="Times or dates after the last snapshot."
)
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="For a family, each parameter.")
@click.option("--steps", metavar="N", help="So many times, at the step of the last snapshots.")
@options.overwrite
@options.as_json
@options.cluster
@options.verbose
def forecast(model: str, times: tuple[str, ...], steps: str | None, **flags: Any) -> None:
    """Write the field of MODEL after its last snapshot, by the rule that does best in backtests."""

    def expansion(loaded: Any) -> Any:
        from ftr_dask.settings import checked
        from ftr_dask.workflow.definition import ForecastRequest

        given = {"times": options.times(times), "steps": steps, "at": flags["at"]}
        return checked(ForecastRequest, given).expansion(loaded)

    facts = _write(model, flags, expansion)[1].attrs | {"forecast": flags["output"]}
    from ftr_dask.model import verdict

    title = f"Forecast by {facts['forecast_method']}"
    show(title, facts, verdict.on_a_forecast(facts), flags["as_json"])


def _field_place(flags: dict[str, Any], source: str) -> tuple[Any, Any]:
    """The output for a field of the `source`, and the settings of any cluster that writes it."""
    from ftr_dask.cluster.settings import ClusterSettings
    from ftr_dask.settings import checked
    from ftr_dask.store.export import is_zarr_name, reconstruction_output
    from ftr_dask.store.remote_outputs import refuse_to_replace_inputs

    target = reconstruction_output(flags["output"], flags["overwrite"])
    refuse_to_replace_inputs(target, [source, flags.get("start"), flags.get("drivers")])
    if not is_zarr_name(target.location):
        options.refuse(options.cluster.of(flags), "only .zarr is written by a cluster")
    given = cluster_flags(flags)
    return target, checked(ClusterSettings, given) if given else None


def _write(model: str, flags: dict[str, Any], make: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Write the field of the expansion that `make` gives for a model's store. Returns both."""
    with reporting():
        if cluster_flags(flags) and not (flags["scheduler"] or flags["scheduler_file"]):
            warm_up_workers()
        from ftr_dask.model.export import write_field
        from ftr_dask.store.model_store import open_model, open_store

        target, cluster = _field_place(flags, model)
        loaded = open_store(model) if flags.get("start") else open_model(model)
        expansion = make(loaded)
        write_field(loaded, expansion, target, cluster, flags["level_set"])
        print_notice(f"Wrote {flags['output']}")
        return loaded, expansion


def archive_at(path: str) -> Any:
    """The compressed run at a path or URL, if it is one or is named as one."""
    from ftr_dask.archive.container import is_archive
    from ftr_dask.sources.access.source import Source
    from ftr_dask.sources.formats.compressed import open_archive
    from ftr_dask.sources.paths import find_files

    if not (is_archive(path) or path.lower().endswith(".ftr")):
        return None
    found = find_files(path)
    return open_archive(Source(found[0])) if len(found) == 1 else None
