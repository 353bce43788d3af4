import os
import shutil
import socket
import tarfile
import tempfile
import threading
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import numpy as np
import pytest
import xarray as xr
import zarr

import ftr_dask as ftr
from tests.helpers import blob, ftr_command
from tests.sources.test_reading import WRITERS, write
from tests.sources.writers import (
    FIELD,
    TIMES,
    assert_whole,
    hdf5,
    netcdf,
    opened,
    zarr_store,
)


@pytest.fixture
def web(tmp_path, monkeypatch):
    """A server of `folder` that lists nothing, and wants the `query`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    site = SimpleNamespace(folder=tmp_path / "site", query="", ranges=True)
    site.folder.mkdir()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name, _, query = self.path.partition("?")
            file = site.folder / unquote(name[1:])
            if unquote(query) != unquote(site.query) or not file.is_file():
                return self.send_error(404 if unquote(query) == unquote(site.query) else 403)
            data, span = file.read_bytes(), site.ranges and self.headers["Range"]
            first, last = span[6:].split("-") if span else (0, "")
            body = data[int(first) : int(last or len(data)) + 1]
            self.send_response(206 if span else 200)
            self.send_header("Content-Length", len(body))
            self.end_headers()
            with suppress(ConnectionError):
                self.wfile.write(body * (self.command == "GET"))

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        site.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,)).start()
        yield site
        server.shutdown()


def test_s3(s3, tmp_path):
    write(tmp_path, part_1=blob()[:6], part_2=blob()[6:])
    for name in ("classic.nc", "v3.zarr"):
        WRITERS[name](blob(), tmp_path / name)
    s3.system.put(f"{tmp_path}/", "runs/", recursive=True)
    shutil.rmtree(tmp_path)
    for name in ("part_*.nc", "classic.nc", "v3.zarr"):
        q = ftr.open_snapshots(f"s3://runs/{name}")
        np.testing.assert_allclose(ftr.pod(q, rank=14).reconstruct(), blob(), atol=1e-12)


LARGE = {
    "by_snapshot.nc": lambda q, path: q.to_netcdf(
        path, unlimited_dims="time", encoding={"q": {"chunksizes": (1, 160, 200)}}
    ),
    "cubes.nc": lambda q, path: q.to_netcdf(
        path, encoding={"q": {"chunksizes": (20, 50, 50), "zlib": True}}
    ),
    "time_last.nc": lambda q, path: q.transpose(..., "time").to_netcdf(path),
    "records.nc": WRITERS["classic.nc"],
    "cubes.zarr": lambda q, path: q.chunk(time=20, x=100).to_zarr(path, consolidated=False),
}


@pytest.mark.parametrize("name", LARGE)
def test_a_fit_from_s3_fetches_the_file_about_once(name, s3, tmp_path):
    q = blob(40, 160, 200).astype("f4")
    LARGE[name](q, tmp_path / name)
    s3.system.put(str(tmp_path / name), f"runs/{name}", recursive=True)
    s3.sent = 0
    model = ftr.pod(ftr.open_snapshots(f"s3://runs/{name}"), rank=2)
    assert 0.9 < s3.sent / s3.system.du(f"runs/{name}") <= 1.3
    xr.testing.assert_allclose(model.errors, ftr.pod(q, rank=2).errors)


@pytest.mark.clusters
def test_workers_share_what_they_fetch_and_leave_nothing_behind(s3, tmp_path, monkeypatch):
    LARGE["records.nc"](blob(40, 160, 200), tmp_path / "a.nc")
    s3.system.put(str(tmp_path / "a.nc"), "runs/a.nc")
    with tempfile.TemporaryDirectory() as temporary:
        monkeypatch.setenv("TMPDIR", temporary)
        s3.sent, flags = 0, ["--method=distance", "--periodic=x", "--workers=2", "--threads=2"]
        done = ftr_command("fit", "s3://runs/a.nc", "-o", tmp_path / "m.zarr", *flags)
        assert done.returncode == 0, done.stderr
        assert not os.listdir(temporary)
    assert s3.sent <= 1.3 * (tmp_path / "a.nc").stat().st_size
    assert sorted(os.listdir(tmp_path)) == ["a.nc", "m.zarr"]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("query", ["", "download=1", "sig=a%2Fb%3D&path=x.zarr"])
def test_urls_with_a_query(web, query, ranges):
    web.query, web.ranges = query, ranges
    netcdf(web.folder / "a.nc"), netcdf(web.folder / "classic", kind="NETCDF3_CLASSIC")
    zarr.consolidate_metadata(zarr_store(web.folder / "a.zarr"))
    shutil.make_archive(web.folder / "b", "zip", web.folder / "a.zarr")
    for name in ("a.nc", "classic", "a.zarr", "b.zip"):
        url = f"{web.url}/{name}?{query}".rstrip("?")
        assert_whole(opened(url))
        model = ftr.pod(ftr.open_snapshots(url), rank=10)
        np.testing.assert_allclose(model.reconstruct(), FIELD, atol=1e-5)
        assert model.attrs["source"] == f"{web.url}/{name}"


@pytest.mark.parametrize(
    "url",
    [
        "zip://p*.nc::site/all.zip",
        "zip://whole.h5::site/all.zip",
        "zip://a.zarr::site/all.zip",
        "tar://p*.nc::site/all.tar",
        "zip://p*.nc::{}/all.zip?download=1",
        "simplecache::{}/in/whole.h5?download=1",
    ],
)
def test_chained_urls(url, web, monkeypatch):
    (inside := web.folder / "in").mkdir()
    netcdf(inside / "p0.nc", FIELD[:4], times=TIMES[:4])
    netcdf(inside / "p1.nc", FIELD[4:], times=TIMES[4:], kind="NETCDF3_CLASSIC")
    hdf5(inside / "whole.h5"), zarr_store(inside / "a.zarr")
    shutil.make_archive(web.folder / "all", "zip", inside)
    with tarfile.open(web.folder / "all.tar", "w") as archive:
        for name in ("p0.nc", "p1.nc"):
            archive.add(inside / name, name)
    web.query = "download=1"
    monkeypatch.chdir(web.folder.parent)
    q = ftr.open_snapshots(url.format(web.url))
    monkeypatch.chdir(inside)
    assert_whole(q)
    np.testing.assert_allclose(ftr.pod(q, rank=10).reconstruct(), FIELD, atol=1e-5)


@pytest.mark.parametrize("query", ["", "key=1"])
def test_a_model_on_a_web_server(query, web, blob_model, tmp_path):
    blob_model.save(web.folder / "m.zarr")
    web.query, url = query, f"{web.url}/m.zarr/?{query}".rstrip("?")
    xr.testing.assert_identical(ftr.load(url).reconstruct(), blob_model.reconstruct())
    ftr.load(url).save(tmp_path / "copy.zarr")
    xr.testing.assert_identical(ftr.load(tmp_path / "copy.zarr").errors, blob_model.errors)
    (web.folder / "m.zarr/modes/c/0/0/0").unlink()
    with pytest.raises(ftr.InputError, match="'modes' are missing"):
        ftr.load(url)


def test_a_servers_refusals(web):
    netcdf(web.folder / "a.nc")
    with pytest.raises(ftr.InputError, match="No such file"):
        ftr.open_snapshots(f"{web.url}/b.nc")
    with pytest.raises(ftr.InputError, match="denied") as refusal:
        ftr.open_snapshots(f"{web.url}/a.nc?key=hush")
    assert "hush" not in str(refusal.value)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        with pytest.raises(ftr.InputError, match="cannot be reached"):
            ftr.open_snapshots(f"http://127.0.0.1:{silent.getsockname()[1]}/a.nc")
