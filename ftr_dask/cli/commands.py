"""The commands. Each imports what it needs when it runs, so that ``--help`` is quick."""

from pathlib import Path
from typing import Any

import click

from ftr_dask import __version__
from ftr_dask.cli import fields, options, questions
from ftr_dask.cli.console import reporting
from ftr_dask.cli.demo import show_demo
from ftr_dask.cli.displays import print_notice
from ftr_dask.cli.jobs import carry_out, show, summary_of

_sources = click.argument("source", nargs=-1, required=True)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="ftr")
@options.verbose
def main() -> None:
    """Small, faithful models of simulations with sharp moving fronts."""


@main.command()
@click.argument("source", nargs=-1)
@options.runs
@options.output("The model: a zarr store, or one file if it ends in .nc.")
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
@options.runs
@options.output("The law: a zarr store, or one file if it ends in .nc.")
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
@click.argument("model")
@click.argument("source", nargs=-1)
@options.runs
@click.option("--at", metavar="NAME=VALUE", multiple=True, help="A parameter's value in SOURCE.")
@options.output("The new model. [default: in the place of MODEL, once it is whole]", default=None)
@options.resizing
@options.reading
@options.overwrite
@options.running
@options.as_json
@options.cluster
@options.verbose
def update(model: str, source: tuple[str, ...], output: str | None, **flags: Any) -> None:
    """Add the runs in SOURCE to a family or a law, or its snapshots to the MODEL of a run.

    The old files are not needed. Braces, --runs or --at give the new runs' parameters.
    """
    if bool(source) == bool(flags["runs"]):
        raise click.UsageError("Give either SOURCE or --runs.")
    metric = {name: flags[name] for name in ("periodic", "spacing", "axisymmetric")}
    options.refuse(metric, "an update keeps the model's geometry")
    entry = options.reading.of(flags) | {key: flags[key] for key in ("runs", "columns")}
    job = {"source": entry | {"path": list(source)}, "fit": options.resizing.of(flags)}
    job["update"] = {"model": model, "at": list(flags["at"])}
    job["outputs"] = {"model": output or model, **{k: flags[k] for k in ("scratch", "overwrite")}}
    carry_out(job, flags)


@main.command()
@_sources
@options.output("The file, such as run.ftr.")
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
@options.output("The folder for the results.", default="ftr-demo", show_default=True)
@options.as_json
@options.cluster
@options.verbose
def demo(output: str, **flags: Any) -> None:
    """Predict a flame, colliding shocks and a new fire, beside baselines, and write reports."""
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
        elif (
            len(source) == 1
            and not options.reading.of(flags)
            and (run := fields.archive_at(source[0]))
        ):
            from ftr_dask.archive import summary as told

            run.verify()
            show(told.title(run), told.facts(run), told.lines(run), as_json)
        else:
            entry = checked(SourceSettings, options.reading.of(flags) | {"path": list(source)})
            facts, lines = inspect_source(entry)
            show(f"Snapshots of {facts['variable']}", facts, lines, as_json)


@main.command()
@click.argument("model")
@options.output("The HTML page.", default="report.html", show_default=True)
@options.overwrite
@options.verbose
def report(model: str, output: str, overwrite: bool) -> None:
    """Write a page that shows how good MODEL is."""
    with reporting():
        from ftr_dask.predict.family import load
        from ftr_dask.report import write_report

        write_report(load(model), output, overwrite=overwrite)
        print_notice(f"Wrote {output}")


for command in (
    fields.reconstruct,
    fields.predict,
    fields.forecast,
    questions.measure,
    questions.calibrate,
):
    main.add_command(command)
