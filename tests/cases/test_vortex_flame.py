import numpy as np
import pytest
from scipy import ndimage

from ftr_dask import cases
from ftr_dask.cases import wrinkled_flame
from ftr_dask.workflow import runner
from ftr_dask.workflow.definition import read_workflow


def test_it_is_as_hard_as_the_papers_and_pinches_off_a_pocket():
    fuel = cases.vortex_flame()["fuel"].values
    values = np.sqrt(np.linalg.eigvalsh((flat := fuel.reshape(48, -1).astype(float)) @ flat.T))[
        ::-1
    ]
    assert values[10] / values[0] > 1.64e-2  # POD's spectral error on the paper's flame
    pieces = [ndimage.label(snapshot > 0.5)[1] for snapshot in fuel]
    assert pieces[0] == pieces[-1] == 1 < max(pieces)


def test_with_no_flow_the_kernel_grows_at_its_speed_less_curvature(monkeypatch):
    monkeypatch.setattr(wrinkled_flame, "_VORTICES", [(0.5, 0.5, 0, 0.05, 0)])
    burnt = 1 - cases.vortex_flame(0.2, 128, 11)["fuel"].values
    radii = np.sqrt(burnt.mean((1, 2)) / np.pi)
    expected = 0.2 * (1 - 1 / 128 / radii[5:].mean())
    assert (radii[-1] - radii[5]) / 0.5 == pytest.approx(expected, rel=0.01)


def test_a_list_of_speeds_is_a_family(tmp_path):
    source = {"case": "vortex_flame", "parameters": {"speed": [0.1, 0.2, 0.3], "points": 32}}
    job = {"source": source, "outputs": {"model": str(tmp_path / "m.zarr")}}
    (planned,) = runner.dry_run(read_workflow(job, {}, {}))
    assert planned.job.field.array.shape == (3 * 48, 32, 32)
