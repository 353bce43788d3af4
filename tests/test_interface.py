"""What was released keeps working: data/interface.json lists it, and may only grow."""

import json
from pathlib import Path

import pytest

from ftr_dask.workflow.catalog import Catalog
from ftr_dask.workflow.definition import _WorkflowFile
from tests.interface import describe

DATA = Path(__file__).parent / "data"
RELEASED = json.loads((DATA / "interface.json").read_text())


@pytest.mark.parametrize("name", RELEASED)
def test_released_names_arguments_flags_and_keys_are_there(name):
    assert set(RELEASED[name]) <= set(describe(_WorkflowFile, Catalog)[name])
