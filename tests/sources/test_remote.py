import base64
import os
import shutil
import socket
import tarfile
import tempfile
import threading
import traceback
from contextlib import suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import unquote

import cloudpickle
import fsspec
import numpy as np
import pytest
import xarray as xr
import zarr

import ftr_dask as ftr
from ftr_dask.messages import redacted
from ftr_dask.sources.access.source import Source
from tests.helpers import blob, ftr_command, ftr_here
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

pytestmark = pytest.mark.slow


@pytest.fixture
def web(tmp_path, monkeypatch):
    """A server of `folder` that lists nothing, and wants the `query`."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    site = SimpleNamespace(folder=tmp_path / "site", query="", login=None, ranges=True)
    site.folder.mkdir()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            name, _, query = self.path.partition("?")
            file = site.folder / unquote(name[1:])
            if unquote(query) != unquote(site.query) or not file.is_file():
                return self.send_error(404 if unquote(query) == unquote(site.query) else 403)
            if site.login and self.headers["Authorization"] != f"Basic {site.login}":
                return self.send_error(401)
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


def test_readers_of_a_file_in_memory_do_not_move_each_others_place(monkeypatch):
    content, copy = bytes(range(256)) * 8, shutil.copyfileobj

    def beside_another_reader(*args):
        assert Source("memory://shared.bin").head == content[:520]
        copy(*args)

    fsspec.filesystem("memory").pipe("/shared.bin", content)
    monkeypatch.setattr(shutil, "copyfileobj", beside_another_reader)
    with Source("memory://shared.bin").open() as file:
        assert file.read() == content
    fsspec.filesystem("memory").rm("/shared.bin")


def test_opening_a_file_takes_few_requests_however_many_rows_it_has(s3, tmp_path):
    blob(8, 600, 1100).astype("f4").to_netcdf(tmp_path / "wide.nc")
    s3.system.put(str(tmp_path / "wide.nc"), "runs/wide.nc")
    s3.requests = 0
    ftr.open_snapshots("s3://runs/wide.nc")
    assert s3.requests < 40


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


@pytest.fixture
def guarded(web):
    """The URL of a file that needs a password and a token, both of which hold "hush"."""
    web.query, web.login = "token=hush", base64.b64encode(b"ada:hush/@").decode()
    blob().to_netcdf(web.folder / "q.nc")
    return web.url.replace("//", "//ada:hush%2F%40@") + "/q.nc?token=hush"


def test_a_urls_secrets_are_neither_shown_nor_stored(guarded, tmp_path):
    absent = guarded.replace("q.nc", "absent.nc")
    for status, words in [
        (0, ["inspect", guarded, "--json"]),
        (0, ["fit", guarded, "--rank=2", "--sweeps=1", "-o", "m.zarr", "-v"]),
        (0, ["report", "m.zarr"]),
        (0, ["compress", guarded, "--tol=0.1", "-o", "q.ftr"]),
        (2, ["inspect", absent]),
        (2, ["report", absent, "-o", "other.html"]),
        (2, ["calibrate", "m.zarr", absent, "--noise=1"]),
        (2, ["fit", absent.replace("absent", "{k}"), "-o", "other.zarr"]),
    ]:
        done = ftr_here(*words, cwd=tmp_path)
        assert done.returncode == status and "hush" not in done.stdout + done.stderr, done
    assert not [p for p in tmp_path.rglob("*") if p.is_file() and b"hush" in p.read_bytes()]
    with pytest.raises(ftr.InputError) as refusal:
        ftr.open_snapshots(guarded.replace("%40", ""))
    assert "hush" not in "".join(traceback.format_exception(refusal.value))


def test_a_source_that_xarray_names_with_a_password_is_stored_without():
    q = blob(4)
    q.encoding["source"] = "https://ada:hush@example.org/q.nc?token=hush"
    assert ftr.pod(q, rank=2).attrs["source"] == "https://example.org/q.nc"


def test_workers_get_no_secret_of_a_url_and_the_fit_does_without(guarded, client):
    q = ftr.open_snapshots(guarded)
    assert b"hush" not in cloudpickle.dumps(q)
    for data, true in ((q, blob()), (2 * q, 2 * blob())):
        np.testing.assert_allclose(ftr.pod(data, rank=14).reconstruct(), true, atol=1e-12)
    with pytest.raises(ftr.InputError, match="never sent"):
        q.compute()


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("ftp://ada:pass@host/a.nc is gone", "ftp://host/a.nc is gone"),
        ("'https://token@host:8443/a?sig=1&b=2'.", "'https://host:8443/a'."),
        ("s3://KEY:with/slash@bucket/a", "s3://bucket/a"),
        ("zip://a.nc::http://u:p@host/b.zip?k=1, too", "zip://a.nc::http://host/b.zip, too"),
        ("az://box/a.nc?sv=1&sig=2", "az://box/a.nc"),
        *[
            (harmless, harmless)
            for harmless in (
                "http://host:8080/run@2/a.nc",
                "abfs://box@account/run_?.nc",
                "zip://a.nc::run@2.zip",
                "github://org:repo@main/a.nc",
            )
        ],
    ],
)
def test_what_is_taken_out_of_a_text(text, shown):
    assert redacted(text) == shown
