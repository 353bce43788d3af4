"""Where pysz has no wheel."""

import sys
from pathlib import Path

import pytest
import xarray as xr

import ftr_dask as ftr
from tests.helpers import blob


def test_a_missing_codec_is_named_and_is_no_damage(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "pysz", None)
    with pytest.raises(ftr.InputError, match=r"Install ftr_dask\[sz3\]"):
        ftr.compress(blob(), tmp_path / "q.ftr", tol=0.01)
    with pytest.raises(ftr.InputError, match=r"^Compressed runs need the codec"):
        xr.load_dataset(Path(__file__).parents[1] / "data" / "compressed_1.ftr")
    assert not list(tmp_path.iterdir())
