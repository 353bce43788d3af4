"""What cameras and NumPy write, and what xarray's backends open."""

import struct
import zlib

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import ftr_dask as ftr
from tests.helpers import blob
from tests.sources.writers import opened

FIELD = blob(12, 10, 14)
GREY = (60000 * FIELD.values).astype("u2")


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_a_series_of_pictures_in_the_order_of_their_numbers(suffix, tmp_path):
    for k, frame in enumerate(GREY):
        Image.fromarray(frame).save(tmp_path / f"frame{k}.{suffix}")
    np.testing.assert_array_equal(opened(tmp_path), GREY)


def test_a_stack_in_colour(tmp_path):
    colours = (FIELD.values[..., None] * [250, 100, 50]).astype("u1")
    first, *rest = map(Image.fromarray, colours)
    first.save(tmp_path / "a.tiff", save_all=True, append_images=rest, compression="tiff_lzw")
    grey = [np.asarray(image.convert("L")) for image in (first, *rest)]
    np.testing.assert_allclose(opened(tmp_path / "a.tiff"), grey, atol=0.51)
    np.testing.assert_array_equal(opened(tmp_path, select="component=green"), colours[..., 1])


@pytest.mark.parametrize(
    ("header", "cause"), [((50_000, 50_000, 8, 0), "pixels"), ((2, 2, 16, 2), "over 8 bits")]
)
def test_pictures_that_cannot_be_read_rightly(header, cause, tmp_path):
    chunks = [
        b"IHDR" + struct.pack(">IIBB3x", *header),
        b"IDAT" + zlib.compress(bytes(26)),
        b"IEND",
    ]
    framed = [struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks]
    (tmp_path / "a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))
    with pytest.raises(ftr.InputError, match=cause):
        ftr.open_snapshots(tmp_path / "a.png")


@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_and_npz(order, tmp_path):
    values = np.array(FIELD, order=order)
    np.save(tmp_path / "a.npy", values)
    np.testing.assert_array_equal(opened(tmp_path / "a.npy", "no names"), values)
    np.savez_compressed(tmp_path / "a.npz", q=values, **FIELD.coords)
    q = opened(tmp_path / "a.npz", select="dim_2=2:9")
    np.testing.assert_array_equal(q, values[..., 2:9])
    np.testing.assert_array_equal(q[q.dims[0]], FIELD.time)


def test_an_npy_for_each_snapshot(tmp_path):
    for k, snapshot in enumerate(FIELD.values):
        np.save(tmp_path / f"q_{k}.npy", snapshot)
    np.testing.assert_array_equal(opened(tmp_path), FIELD)


def test_nothing_is_unpickled(tmp_path):
    class Opens:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    np.save(tmp_path / "a.npy", np.array([[Opens()] * 2] * 2))
    with pytest.raises(ftr.InputError, match="never unpickled"):
        ftr.open_snapshots(tmp_path / "a.npy")
    assert not (tmp_path / "ran").exists()


def test_an_engine_opens_the_files(tmp_path):
    for k in range(3):
        FIELD[4 * k : 4 * k + 4].to_netcdf(tmp_path / f"s{k}.data", engine="scipy")
    xr.testing.assert_equal(opened(tmp_path / "*.data", engine="scipy"), FIELD)
    with pytest.raises(ftr.InputError, match="no engine 'grob'"):
        ftr.open_snapshots(tmp_path / "*.data", engine="grob")
