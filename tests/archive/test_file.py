"""data/compressed_1.ftr holds `stored_run` in format 1, within 0.01 at each point."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp

import ftr_dask as ftr
from ftr_dask.archive import container, exact, sz3
from ftr_dask.archive.reading import Archive
from tests.helpers import blob

FIXTURE = Path(__file__).parents[1] / "data" / "compressed_1.ftr"
CONTENT = FIXTURE.read_bytes()


def stored_run():
    """A front with a residual and a mask, a field for SZ3, a constant, and one kept exactly."""
    q = blob(24, 40, 48).astype("f4")
    q[5, 3, 4], q[:, 0, :3] = 0.5, np.nan
    count = xr.ones_like(q).cumsum("x") + 48 * xr.ones_like(q).cumsum("y")
    rough = (count % 7 / 7).astype(float)
    return xr.Dataset({"q": q, "rough": rough, "flat": q * 0 + 2, "huge": 1e9 * (count % 2)})


def opened(content):
    return Archive.of(lambda: io.BytesIO(content), "run.ftr")


def test_the_stored_file_opens_whole():
    found, expected = xr.load_dataset(FIXTURE), stored_run()
    xr.testing.assert_allclose(found, expected, rtol=0, atol=0.01)
    xr.testing.assert_identical(found.coords.to_dataset(), expected.coords.to_dataset())
    assert found["q"].attrs == {"units": "kg"}
    kinds = [entry.kinds for entry in Archive.at(FIXTURE).header.variables.values()]
    assert np.sum(kinds, 0).tolist() == [1, 1, 1, 1]


def test_the_stored_file_decodes_to_the_values_that_its_release_gave():
    released = np.load(FIXTURE.with_suffix(".npz"))
    for name, values in xr.load_dataset(FIXTURE).items():
        np.testing.assert_allclose(values, released[name], rtol=0, atol=2e-7)


@given(st.integers(0, len(CONTENT) - 1), st.integers(0, 7))
def test_a_cut_or_a_flipped_bit_is_refused(place, bit):
    with pytest.raises(ftr.InputError, match=r"cut short|not a compressed run"):
        opened(CONTENT[:place])
    with pytest.raises(ftr.InputError, match=r"damaged|not a compressed run"):
        opened(CONTENT[:place] + bytes([CONTENT[place] ^ 1 << bit]) + CONTENT[place + 1 :]).verify()


@pytest.mark.parametrize(
    ("section", "name", "change"),
    [
        ("variables", "q", {"shape": [2**40, 40, 48]}),
        ("variables", "q", {"window": [24, 2**20, 2**20]}),
        ("variables", "q", {"dtype": "object"}),
        ("exact", "x", {"shape": [2**40], "dims": ["other"]}),
        ("exact", "x", {"part": 10**6}),
    ],
)
def test_absurd_claims_under_a_true_checksum_are_refused(section, name, change):
    contents, out = opened(CONTENT).contents, io.BytesIO()
    lengths = contents.header["parts"]
    contents.header[section][name] |= change
    parts = [contents.part(io.BytesIO(CONTENT), k) for k in range(len(lengths))]
    container.write(out, contents.header, lengths, parts)
    with pytest.raises(ftr.InputError, match="damaged"):
        opened(out.getvalue())


def test_a_later_format_asks_for_an_upgrade(monkeypatch):
    monkeypatch.setattr(container, "FORMAT_VERSION", 0)
    with pytest.raises(ftr.InputError, match="Upgrade"):
        opened(CONTENT)


def test_one_snapshot_decodes_without_the_rest(tmp_path, monkeypatch):
    values = np.random.default_rng(0).normal(size=(64, 256, 256)).astype("f4")
    ftr.compress(xr.DataArray(values, name="q"), tmp_path / "run.ftr", max_error=0.5)
    decoded, real = [], sz3.decode
    monkeypatch.setattr(sz3, "decode", lambda *a: (decoded.append(a[1][0]), real(*a))[1])
    q = xr.open_dataset(tmp_path / "run.ftr")["q"]
    assert not decoded
    assert abs(q[40].values - values[40]).max() <= 0.5 and sum(decoded) <= 32


def test_any_selection_and_dask_give_the_same_values():
    whole, lazy = xr.load_dataset(FIXTURE)["q"], xr.open_dataset(FIXTURE, cache=False)["q"]
    for key in ({"time": -1}, {"time": [7, 2, 2], "x": slice(None, None, -3)}, {"y": slice(0, 0)}):
        xr.testing.assert_identical(lazy[key], whole[key])
    chunked = pickle.loads(pickle.dumps(xr.open_dataset(FIXTURE, chunks={})["q"]))
    xr.testing.assert_identical(chunked.compute(), whole)


@given(hnp.arrays(st.sampled_from(["f4", "f8", "i8", "u1", "?"]), hnp.array_shapes(min_side=0)))
def test_coordinates_come_back_bit_for_bit(values):
    found = exact.unpack(exact.pack(values), values.dtype, values.shape)
    assert found.tobytes() == values.tobytes()
