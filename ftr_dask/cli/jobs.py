"""Run or plan a job for a command, and print what came of it."""

import json
import os
import shlex
import shutil
import sys
import textwrap
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ftr_dask.cli import options
from ftr_dask.cli.console import reporting
from ftr_dask.cli.displays import printable
from ftr_dask.cli.startup import lasting_objects, one_thread_a_task, warm_up_workers
from ftr_dask.cluster import SMALL_DATA_BYTES

if TYPE_CHECKING:
    from ftr_dask.rom.model import ReducedModel
    from ftr_dask.workflow.runner import Planned


class _SummarySection(NamedTuple):
    """What there is to say of a fit or of a compression."""

    title: str
    facts: dict[str, Any]
    lines: dict[str, str]


def cluster_flags(flags: dict[str, Any]) -> dict[str, Any]:
    """The cluster's flags that were given, under the names of their settings."""
    return {"type" if k == "cluster" else k: v for k, v in options.cluster.of(flags).items()}


def carry_out(description: Path | dict[str, Any], flags: dict[str, Any]) -> None:
    """The job is given as a workflow file, or as the content of one."""
    start, cluster = time.monotonic(), cluster_flags(flags)
    with reporting():
        one_thread_a_task()
        if not (flags["dry_run"] or flags["scheduler"] or flags["scheduler_file"]) and (
            cluster or not _names_small_files(description)
        ):
            warm_up_workers(with_s3="s3://" in f"{description} {flags}")
        with lasting_objects():
            from ftr_dask.archive import summary as compressed
            from ftr_dask.model.model import rom_of
            from ftr_dask.workflow import runner
            from ftr_dask.workflow.definition import read_workflow

        outputs = {key: flags[key] for key in ("overwrite", "scratch")}
        job = read_workflow(description, cluster, outputs)
        if flags["dry_run"]:
            describe = _plan_of_a_law if job.learn else _plan
            _show_all([*map(describe, runner.dry_run(job))], flags["as_json"])
            return
        (model, archive), parts = runner.run(job), []
        if model:
            parts.append(summary_of(rom_of(model)))
        if archive:
            told = compressed.title(archive), compressed.facts(archive), compressed.lines(archive)
            parts.append(_SummarySection(*told))
        seconds = time.monotonic() - start
        written = {k: v for k, v in job.outputs if k not in ("scratch", "overwrite") and v}
        parts[0] = parts[0]._replace(facts=written | parts[0].facts | {"seconds": seconds})
        parts[-1] = parts[-1]._replace(title=f"{parts[-1].title}, in {seconds:.1f} s")
        parts[-1].lines.update(written | {"next": _next_command(written, parts[0].facts)})
        _show_all(parts, flags["as_json"])


def summary_of(rom: "ReducedModel") -> _SummarySection:
    from ftr_dask.model import law_summary, summary
    from ftr_dask.model.stored_law import StoredLaw

    if not rom.law:
        return _SummarySection(summary.title(rom), summary.facts(rom), summary.lines(rom))
    law = StoredLaw(rom)
    return _SummarySection(law_summary.title(law), law_summary.facts(law), law_summary.lines(law))


def _names_small_files(description: Path | dict[str, Any]) -> bool:
    """A guess, before anything is read, that the job will need no workers."""
    paths = [*map(Path, description["source"]["path"])] if isinstance(description, dict) else []
    if not paths or not all(map(os.path.isfile, paths)):
        return False
    is_index = any(path.suffix.lower() in (".xdmf", ".xmf", ".pvd", ".foam") for path in paths)
    return not is_index and sum(map(os.path.getsize, paths)) <= SMALL_DATA_BYTES


def _next_command(written: dict[str, str], facts: dict[str, Any]) -> str:
    """One that runs as it stands, whatever is in the folder."""
    main = written.get("model") or written["compressed"]
    if "model" in written and "report" not in written:
        words, ending = ["report", main], ".html"
    elif "equation" in facts:
        return shlex.join(["ftr", "inspect", main])
    elif "next" in facts:
        from ftr_dask.model.advice import next_values

        at = [word for value in next_values(facts) for word in ("--at", value)]
        words, ending = ["predict", main, *at], "-predicted.zarr"
    else:
        words, ending = ["reconstruct", main], "-reconstructed.zarr"
    output = str(Path(Path(main).name if "://" in main else main).with_suffix("")) + ending
    return shlex.join(["ftr", *words, "-o", output, *["--overwrite"] * Path(output).exists()])


def _plan(planned: "Planned") -> _SummarySection:
    field, plan = planned.job.fields[0], planned.plan
    facts = {"variable": field.name, "shape": field.array.shape, "method": plan.method}
    title = f"Plan for {field.name}, {' × '.join(map(str, field.array.shape))} {field.dtype}"
    return _SummarySection(title, facts | plan.facts(), plan.lines())


def _plan_of_a_law(planned: "Planned") -> _SummarySection:
    """It reads its runs as a fit does, and shares no other step with one."""
    title, facts, lines = _plan(planned)
    facts = {key: facts[key] for key in ("variable", "shape", "block", "blocks", "scratch_bytes")}
    return _SummarySection(
        title, facts, {key: lines[key] for key in ("workers", "chunks", "scratch space")}
    )


def _show_all(parts: list[_SummarySection], as_json: bool) -> None:
    """In JSON, a compression that comes with a fit is one of its keys."""
    if as_json and len(parts) > 1:
        parts = [parts[0]._replace(facts=parts[0].facts | {"compression": parts[1].facts})]
    for part in parts:
        show(*part, as_json)


def show(title: str, facts: dict[str, Any], lines: dict[str, str], as_json: bool) -> None:
    from ftr_dask.model.summary import as_text

    if sys.stdout.isatty():
        lines = _wrapped(lines, shutil.get_terminal_size().columns)
    print(json.dumps(facts) if as_json else printable(as_text(title, lines)))


def _wrapped(lines: dict[str, str], columns: int) -> dict[str, str]:
    """Each within its column, but for the command, which is there to be copied."""
    indent = 4 + max(map(len, lines), default=0)
    wrapper = textwrap.TextWrapper(
        max(columns - indent, 30), break_long_words=False, break_on_hyphens=False
    )
    return {
        key: text if key == "next" else f"\n{'':{indent}}".join(wrapper.wrap(text))
        for key, text in lines.items()
    }
