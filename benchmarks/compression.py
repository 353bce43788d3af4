"""`compress` against SPERR, SZ3 and ZFP: our whole file and their bare streams, at one limit."""

import io
import math
import time

import h5py
import hdf5plugin
import numpy as np
import xarray as xr
from pysz import sz, szConfig

import ftr_dask as ftr
from benchmarks.accuracy import DATA, PUBLIC
from benchmarks.common import LIMIT, fit, measure, table, warm_up, write_source
from ftr_dask import cases

TOLS = {"corrosion_2pits": 3e-3, "dendrite_phasepy": 1.2e-2, "moving disc": 1e-3}


def _pysz(values, bound):
    config = szConfig()
    config.errorBoundMode, config.absErrorBound = 0, bound
    stream = sz.compress(values, config)[0]
    return len(stream), lambda: sz.decompress(stream, values.dtype, values.shape)[0]


def _filtered(values, codec):
    def decode():
        with h5py.File(buffer) as file:
            return file["q"][:]

    with h5py.File(buffer := io.BytesIO(), "w") as file:
        stored = file.create_dataset("q", data=values, chunks=values.shape, compression=codec)
        return stored.id.get_storage_size(), decode


SZ3 = (_pysz, lambda values, bound: _filtered(values, hdf5plugin.SZ3(absolute=bound)))
ZFP = (lambda values, bound: _filtered(values, hdf5plugin.Zfp(accuracy=bound)),)


def _sperr(values, **quality):
    # Without the swap it takes the axes in the wrong order, and its files are far larger.
    return _filtered(values, hdf5plugin.Sperr(swap=True, **quality))


SPERR = (
    lambda values, bound: _sperr(values, absolute=float(bound)),
    lambda values, bound: _sperr(
        values, peak_signal_to_noise_ratio=max(20 * math.log10(16 * np.ptp(values) / bound), 1)
    ),
)


def _error(found, values, kind):
    gaps = np.subtract(found, values, dtype=float)
    return (
        abs(gaps).max() if kind == "max_error" else np.sqrt(np.vdot(gaps, gaps) / _energy(values))
    )


def _energy(values):
    return np.square(values, dtype=float).sum()


def _smallest(codecs, values, kind, limit):
    """The least size, with its decoder, among the bounds whose measured error meets the limit."""
    found = []
    for codec in codecs:
        bound = low = limit * (np.sqrt(_energy(values) / values.size) if kind == "tol" else 1)
        high = 2**10 * low
        for _ in range(10):
            size, decode = codec(values, bound)
            if _error(decode(), values, kind) <= limit * (1 + 1e-5):
                low = bound
                found.append((size, decode))
            else:
                high = bound
            bound = np.sqrt(low * high)
    return min(found, key=lambda pair: pair[0])


def _seconds(work):
    spans = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        spans.append(time.perf_counter() - start)
    return min(spans)


def _decoding(path, rival):
    seconds = _seconds(lambda: xr.load_dataset(path, engine="ftr")), _seconds(rival)
    return " / ".join(f"{1e3 * part:.0f}" for part in seconds)


def _sizes(path):
    sets = {
        name: ftr.open_snapshots(DATA / f"{name}.nc", variable).load()
        for name, variable, *_ in PUBLIC
        if DATA.is_dir()
    }
    sets["moving disc"] = cases.moving_disc(512, 512, 200)["q"].astype("f4").load()
    sets["noise"] = xr.DataArray(np.random.default_rng(0).normal(size=(40, 128, 128)).astype("f4"))
    for name, q in sets.items():
        values, q = np.ascontiguousarray(q.values), q.rename("q")
        limits = {"tol": TOLS.get(name, 1e-2), "max_error": float(np.ptp(values)) / 100}
        for kind, limit in limits.items():
            error = _error(
                ftr.compress(q, path, overwrite=True, **{kind: limit})["q"], values, kind
            )
            assert error <= limit
            ours = path.stat().st_size
            (sperr, _), (sz3, decode), (zfp, _) = (
                _smallest(codecs, values, kind, limit) for codecs in (SPERR, SZ3, ZFP)
            )
            gain = f"{min(sperr, sz3) / ours:.2f}"
            text = f"tol {limit:g}" if kind == "tol" else "max_error"
            yield name, text, ours, sperr, sz3, zfp, gain, _decoding(path, decode)


def _times(folder):
    warm_up(folder)
    cases.moving_disc(1024, 1024, 128)["q"].astype("f4").to_netcdf(folder / "disc.nc")
    for source in (folder / "disc.nc", write_source(folder / "blob.nc", 128, (1024, 1024))):
        fitted = fit(source, *LIMIT)
        for limit in (("--tol", 1e-3), ("--max-error", 1e-2)):
            flags = (*limit, *LIMIT, "--workers", 2, "--json", "--overwrite")
            command = ("-m", "ftr_dask", "compress", source, "-o", folder / "run.ftr")
            done = measure(*command, *flags, workers=2)
            times = f"{done.seconds:.1f}", f"{done.seconds / fitted.seconds:.1f}"
            memory = f"{done.worker_bytes / 1e6:.0f}", done.restarts
            name, size = " ".join(map(str, limit)), done.result["file_bytes"]
            decode = _pysz(xr.load_dataarray(source).values, 1e-2)[1]
            yield source.stem, name, size, *times, *memory, _decoding(folder / "run.ftr", decode)


def run(folder):
    header = ["data", "limit", "ours", "SPERR", "SZ3", "ZFP", "times smaller than the best"]
    header.append("decoding, ms: ours / SZ3")
    table("Bytes", header, _sizes(folder / "run.ftr"))
    header = ["field", "limit", "bytes", "seconds", "of the fit's", "worker, MB", "restarts"]
    header.append("decoding, ms")
    table("1024² × 128 on two workers of 1 GB", header, _times(folder))
