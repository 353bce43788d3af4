import json
import shutil
from pathlib import Path

import pytest
import xarray as xr

import ftr_dask as ftr
from ftr_dask.workflow import runner
from ftr_dask.workflow.definition import read_workflow
from tests.helpers import blob, error, ftr_command

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
CATALOG = """version: 1
datasets:
  mine:  # façade
    path: data/r*.nc
    variable: NO
    select: {time: 2:12}
    periodic: x
"""
WORKFLOW = """dataset: mine
fit:
  tol: 5e-2
  method: distance
cluster: {workers: 1}
outputs:
  model: out/m.zarr
  reconstruction: out/q.nc
"""


def read(folder, catalog=CATALOG, job=WORKFLOW, encode=str.encode, **flags):
    (folder / "data_catalog.yaml").write_bytes(encode(catalog))
    (folder / "job.yaml").write_bytes(encode(job))
    return read_workflow(folder / "job.yaml", flags, {})


def test_a_users_run_from_another_folder(tmp_path):
    folder = tmp_path / "my [runs]"
    (folder / "data").mkdir(parents=True)
    blob().rename("NO").to_netcdf(folder / "data" / "run.nc")
    read(folder)
    done = ftr_command("run", folder / "job.yaml", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert error(xr.load_dataarray(folder / "out" / "q.nc"), blob()[2:12]) <= 5e-2
    assert list(ftr.load(folder / "out" / "m.zarr").attrs["periodic"]) == ["x"]


def test_the_3d_workflow_runs_to_its_report(tmp_path):
    shutil.copytree(
        ROOT / "workflows", tmp_path / "workflows", ignore=shutil.ignore_patterns("results")
    )
    (tmp_path / "data_catalog.yaml").write_text(
        (ROOT / "data_catalog.yaml").read_text().replace("points: 64", "points: 24")
    )
    done = ftr_command("run", tmp_path / "workflows" / "merging_spheres.yaml", "--json")
    assert done.returncode == 0, done.stderr
    facts = json.loads(done.stdout)
    assert facts["error"] < facts["pod_error"] / 3
    assert "The slice is" in Path(facts["report"]).read_text()


@pytest.mark.parametrize("path", sorted((ROOT / "workflows").glob("*.yaml")), ids=lambda p: p.stem)
def test_shipped_workflows_are_valid(path):
    job = read_workflow(path, {}, {"overwrite": True})
    if job.entry.case:
        assert runner.dry_run(job)[0].plan.rank == job.fit.rank
    else:
        assert job.entry.path == [str(path.parent / "run" / "snapshot_*.nc")]


@pytest.mark.parametrize(
    "encode",
    [
        *[
            lambda text, name=name: text.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1")
        ],
        *[
            lambda text, end=end: text.replace("\n", end).encode()
            for end in ("\r\n", "\r", " \t\n\n")
        ],
    ],
)
def test_however_the_text_was_saved(encode, tmp_path):
    assert read(tmp_path, encode=encode) == read(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            {"catalog": CATALOG.replace("variable", "varaible")},
            r"line 5, datasets.mine.varaible: .*Did you mean 'variable'",
        ),
        ({"job": WORKFLOW.replace("workers", "wokers")}, "line 5, cluster.wokers: .*'workers'"),
        ({"job": WORKFLOW.replace("mine", "mime")}, "Did you mean 'mine'"),
        ({"job": WORKFLOW + "dataset: other\n"}, "line 9: .*twice"),
        ({"job": WORKFLOW.replace("5e-2", "!!python/name:os.getcwd")}, "tag .* not allowed"),
        ({"job": WORKFLOW.replace("  ", "\t")}, "in place of tabs"),
        ({"job": WORKFLOW.replace("  ", "\xa0 ")}, "non-breaking"),
        ({"job": "a: &a [*a]"}, "nested"),
        ({"job": "# nothing"}, "empty"),
        ({"catalog": CATALOG.replace("version: 1", "version: 2")}, "reads version 1"),
        (
            {"catalog": "version: 1\ndatasets: {mine: {case: flame, parameters: {nx: 9}}}"},
            "no parameter 'nx'",
        ),
        ({"type": "slurm", "memory_limit": "1GB", "queue": "a; b"}, "queue: .*not a name"),
    ],
)
def test_faults_are_named_with_their_place(change, message, tmp_path):
    with pytest.raises(ftr.InputError, match=message):
        read(tmp_path, **change)


def test_flags_override_the_cluster(tmp_path):
    batch = WORKFLOW.replace(
        "{workers: 1}", "{type: pbs, queue: long, workers: 9, memory_limit: 2GB}"
    )
    cluster = read(tmp_path, job=batch, workers="3").cluster
    assert (cluster.kind, cluster.workers, cluster.queue, cluster.memory_limit) == (
        "pbs",
        3,
        "long",
        2e9,
    )
    assert read(tmp_path, job=batch, type="local").cluster.queue is None
    assert read(tmp_path, job=batch, scheduler="tcp://127.0.0.1:1").cluster.kind == "scheduler"


def test_a_taken_report_stops_the_job_before_any_work(tmp_path):
    (tmp_path / "page.html").write_text("mine")
    job = read(tmp_path, job="source: {case: flame}\noutputs: {model: m.zarr, report: page.html}")
    with pytest.raises(ftr.InputError, match=r"page\.html exists"):
        runner.run(job)
    assert len(list(tmp_path.iterdir())) == 3
