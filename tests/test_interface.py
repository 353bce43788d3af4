"""What was released keeps working: data/interface.json lists it, and may only grow."""

import json
from pathlib import Path

import pytest

import ftr_dask as ftr
from ftr_dask.workflow.catalog import Catalog
from ftr_dask.workflow.definition import _WorkflowFile
from tests.helpers import blob
from tests.interface import describe

DATA = Path(__file__).parent / "data"
RELEASED = json.loads((DATA / "interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_released_names_arguments_flags_and_keys_are_there(name):
    assert set(RELEASED[name]) <= set(describe(_WorkflowFile, Catalog)[name])


def test_a_model_on_a_grid_is_stored_as_in_format_1(tmp_path):
    def layout(store):
        root = json.loads((store / "zarr.json").read_text())
        members = root["consolidated_metadata"]["metadata"]
        arrays = {f"{name} {member.get('dimension_names')}" for name, member in members.items()}
        return root["attributes"]["format_version"], arrays | set(root["attributes"])

    ftr.fit(blob(), rank=2, sweeps=2, validate=True, store=tmp_path / "m.zarr")
    (version, now), (_, released) = layout(tmp_path / "m.zarr"), layout(DATA / "format_1.zarr")
    assert version == 1 and released <= now
