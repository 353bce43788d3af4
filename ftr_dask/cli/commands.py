"""The commands. Each imports what it needs when it runs, so that ``--help`` is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from ftr_dask import __version__
from ftr_dask.cli import options, questions
from ftr_dask.cli.console import reporting
from ftr_dask.cli.demo import show_demo
from ftr_dask.cli.displays import print_notice
from ftr_dask.cli.jobs import carry_out, cluster_flags, show, summary_of
from ftr_dask.cli.startup import warm_up_workers
from ftr_dask.messages import InputError

_sources = click.argument("source", nargs=-1, required=True)


def _output(text: str, **more: Any) -> Any:
    return click.option("-o", "--output", metavar="PATH", help=text, **(more or {"required": True}))


def _field_output(command: Any) -> Any:
    level_set = click.option(
        "--level-set", is_flag=True, help="Write φ too, whose zero contour is the front."
    )
    output = _output("The file or store: .nc, .zarr, or for ParaView .pvd or .xdmf.")
    return output(level_set(command))


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ftr")
@options.verbose
def main() -> None:
    """Small, faithful models of simulations with sharp moving fronts."""


@main.command()
@click.argument("source", nargs=-1)
@click.option(
    "--runs", metavar="FILE", help="A table of sources and parameters, or a file of runs."
)
@click.option("--columns", metavar="NAME,...", help="Those of the table that are parameters.")
@_output("The model's zarr store.")
@options.fitting
@options.reading
@options.overwrite
@options.running
@options.as_json
@options.cluster
@options.verbose
def fit(source: tuple[str, ...], output: str, **flags: Any) -> None:
    """Fit SOURCE: files of grids, meshes or pictures, a case's folder, a glob or a URL.

    Braces, as in 'sweep/phi_{ratio}', name the parameters of a family of runs; so does --runs.
    """
    if bool(source) == bool(flags["runs"]):
        raise click.UsageError("Give either SOURCE or --runs.")
    if flags["method"] == "distance":
        options.refuse({"sweeps": flags["sweeps"]}, "the distance method refines nothing")
    entry = options.reading.of(flags) | {"path": list(source), "runs": flags["runs"]}
    entry["columns"] = flags["columns"]
    outputs = {"model": output, "scratch": flags["scratch"], "overwrite": flags["overwrite"]}
    carry_out({"source": entry, "fit": options.fitting.of(flags), "outputs": outputs}, flags)


@main.command()
@click.argument("source", nargs=-1)
@click.option(
    "--runs", metavar="FILE", help="A table of sources and parameters, or a file of runs."
)
@click.option("--columns", metavar="NAME,...", help="Those of the table that are parameters.")
@_output("The law's zarr store.")
@click.option(
    "--driver",
    metavar="NAME",
    multiple=True,
    help="A variable that moves the front. May be repeated.",
)
@click.option("--threshold", metavar="VALUE", help="The value on the front. [default: midway]")
@click.option("--lead", metavar="NAME", help="The variable with the front. [default: the first]")
@options.reading
@options.overwrite
@options.running
@options.as_json
@options.cluster
@options.verbose
def learn(source: tuple[str, ...], output: str, driver: tuple[str, ...], **flags: Any) -> None:
    """Learn the law of the front's speed in SOURCE, to predict it from new starts.

    Each file with several snapshots is a run. Braces or --runs give parameters, as for fit.
    """
    if bool(source) == bool(flags["runs"]):
        raise click.UsageError("Give either SOURCE or --runs.")
    entry = options.reading.of(flags) | {key: flags[key] for key in ("runs", "columns")}
    wanted = {"drivers": list(driver), "threshold": flags["threshold"], "lead": flags["lead"]}
    outputs = {"model": output, "scratch": flags["scratch"], "overwrite": flags["overwrite"]}
    carry_out(
        {"source": entry | {"path": list(source)}, "learn": wanted, "outputs": outputs}, flags
    )


@main.command()
@_sources
@_output("The file, such as run.ftr.")
@options.limits
@options.reading
@options.overwrite
@options.running
@options.as_json
@options.cluster
@options.verbose
def compress(source: tuple[str, ...], output: str, **flags: Any) -> None:
    """Write SOURCE to one small file, within --tol or --max-error."""
    if len(limit := options.limits.of(flags)) != 1:
        raise click.UsageError("Give either --tol or --max-error.")
    metric = {name: flags[name] for name in ("periodic", "spacing", "axisymmetric")}
    options.refuse(metric, "compression counts in cells, and measures no distance")
    entry = options.reading.of(flags) | {"path": list(source)}
    outputs = {"compressed": output, "scratch": flags["scratch"], "overwrite": flags["overwrite"]}
    carry_out({"source": entry, "compress": limit, "outputs": outputs}, flags)


@main.command()
@click.argument("workflow", type=Path)
@options.overwrite
@options.running
@options.as_json
@options.cluster
@options.verbose
def run(workflow: Path, **flags: Any) -> None:
    """Run the job that a WORKFLOW file describes. Flags override its cluster."""
    carry_out(workflow, flags)


@main.command()
@_output("The folder for the results.", default="ftr-demo", show_default=True)
@options.as_json
@options.cluster
@options.verbose
def demo(output: str, **flags: Any) -> None:
    """Simulate flames, fit one beside POD, predict it from the others, and write the reports."""
    show_demo(output, flags)


@main.command()
@_sources
@options.reading
@options.as_json
@options.verbose
def inspect(source: tuple[str, ...], as_json: bool, **flags: Any) -> None:
    """Show what would be read from SOURCE, and why; or summarise a model or a compressed run."""
    with reporting():
        from ftr_dask.settings import SourceSettings, checked
        from ftr_dask.sources.ftr_outputs import is_model
        from ftr_dask.sources.inspection import inspect_source
        from ftr_dask.store.model_store import open_store

        if len(source) == 1 and is_model(source[0]):
            options.refuse(options.reading.of(flags), "this is a model, and no run")
            show(*summary_of(open_store(source[0])), as_json)
        elif len(source) == 1 and not options.reading.of(flags) and (run := _archive(source[0])):
            from ftr_dask.archive import summary as told

            run.verify()
            show(told.title(run), told.facts(run), told.lines(run), as_json)
        else:
            entry = checked(SourceSettings, options.reading.of(flags) | {"path": list(source)})
            facts, lines = inspect_source(entry)
            show(f"Snapshots of {facts['variable']}", facts, lines, as_json)


def _archive(path: str) -> Any:
    """The compressed run at a path or URL, if it is one or is named as one."""
    from ftr_dask.archive.container import is_archive
    from ftr_dask.sources.access.source import Source
    from ftr_dask.sources.formats.compressed import open_archive
    from ftr_dask.sources.paths import find_files

    if not (is_archive(path) or path.lower().endswith(".ftr")):
        return None
    found = find_files(path)
    return open_archive(Source(found[0])) if len(found) == 1 else None


class _TimesCommand(click.Command):
    """Lets ``--times`` take several values after one flag."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for arg in args:
            if (
                joined[-2:-1] == ["--times"]
                and arg.lstrip("-.")[:1].isdigit()
                and not Path(arg).exists()
            ):
                joined.append("--times")
            joined.append(arg)
        return super().parse_args(ctx, joined)


@main.command(cls=_TimesCommand)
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

        return reconstruction(loaded, rank, _times(times), through)

    if not times:
        options.refuse({"through": through}, "without --times, nothing is interpolated")
    needs_model = rank is not None or bool(times) or flags["level_set"]
    if Path(model).is_dir() or not _decompressed(model, flags, needs_model):
        _write(model, flags, expansion)


def _decompressed(path: str, flags: dict[str, Any], needs_model: bool) -> bool:
    """Write the field of a compressed run, if `path` is one."""
    with reporting():
        if (archive := _archive(path)) is None:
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


@main.command(cls=_TimesCommand)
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
        questions.write_probes(family, _times(times), flags | {"at": at})
        return
    if flags["samples"]:
        raise click.UsageError("--samples needs --probes. For the front's size, use ftr measure.")
    if not (at or flags["start"]):
        raise click.UsageError("Missing option '--at', or for a law '--start'.")

    def expansion(loaded: Any) -> Any:
        from ftr_dask.predict.predictor import Predictor

        if flags["start"]:
            return _by_a_law(loaded, flags | {"at": at, "times": _times(times)})
        values = questions.parameter_sets(loaded, flags | {"at": at})
        return Predictor(loaded).prediction(values, _times(times))

    loaded, found = _write(family, flags, expansion)
    pairs = zip(loaded.variables, found.variable_attrs)
    expected = {str(variable.name): attrs["expected_error"] for variable, attrs in pairs}
    lines = {"expected error": ", ".join(f"{name} {v:.2e}" for name, v in expected.items())}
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


@main.command(cls=_TimesCommand)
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

        given = {"times": _times(times), "steps": steps, "at": flags["at"]}
        return checked(ForecastRequest, given).expansion(loaded)

    facts = _write(model, flags, expansion)[1].attrs
    backtest = zip(*[facts[f"backtest_{key}"] for key in ("horizon", "error", "holding_error")])
    lines = {
        f"backtest, {h:.4g} ahead": f"{ours:.2e}, holding {held:.2e}" for h, ours, held in backtest
    }
    show(
        f"Forecast by {facts['forecast_method']}",
        facts | {"forecast": flags["output"]},
        lines,
        flags["as_json"],
    )


def _times(given: tuple[str, ...]) -> list[str] | None:
    return (
        [part.strip() for text in given for part in text.split(",") if part.strip()]
        if given
        else None
    )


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


@main.command()
@click.argument("model")
@_output("The HTML page.", default="report.html", show_default=True)
@options.overwrite
@options.verbose
def report(model: str, output: str, overwrite: bool) -> None:
    """Write a page that shows how good MODEL is."""
    with reporting():
        from ftr_dask.predict.family import load
        from ftr_dask.report import write_report

        write_report(load(model), output, overwrite=overwrite)
        print_notice(f"Wrote {output}")


main.add_command(questions.measure)
main.add_command(questions.calibrate)
