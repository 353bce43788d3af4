"""SZ3, the error-bounded codec of Liang, Zhao, Di, Cappello and others, through pysz.

Part of the file format. SZ3 does not promise that a release reads the streams of another. So
pyproject.toml names the one that this format holds, and a stored fixture would show a change.
"""

from typing import Any

import numpy as np

from ftr_dask.messages import InputError

AUTOMATIC, LORENZO, INTERPOLATING, UNPREDICTED = "INTERP_LORENZO", "LORENZO_REG", "INTERP", "NOPRED"


def codec() -> Any:
    """pysz, which is installed only where it has a wheel."""
    try:
        import pysz
    except ImportError:
        raise InputError(
            "Compressed runs need the codec pysz, which is not installed. Install ftr_dask[sz3]; "
            "where pysz has no wheel, that takes CMake and a C++ compiler."
        ) from None
    return pysz


def encode(values: np.ndarray, bound: float, algorithm: str) -> bytes:
    """Finite `values`, each within `bound`. A first byte gives the size of their type."""
    pysz = codec()
    config = pysz.szConfig()
    config.errorBoundMode, config.absErrorBound = pysz.szErrorBoundMode.ABS, bound
    config.cmprAlgo = getattr(pysz.szAlgorithm, algorithm)
    return bytes([values.itemsize]) + pysz.sz.compress(values.squeeze(), config)[0].tobytes()


def decode(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    stream, kind = np.frombuffer(data, np.uint8, offset=1), {4: np.float32, 8: np.float64}[data[0]]
    sz = codec().sz
    try:
        return sz.decompress(stream, kind, tuple(map(int, shape)))[0]
    except (ValueError, RuntimeError) as error:
        if "version" not in str(error).lower():
            raise
        written = ".".join(map(str, data[8:5:-1]))  # after our byte and SZ3's magic number
        raise InputError(
            f"The file is intact, but holds streams of SZ3 {written}, which the installed pysz "
            "does not read. Install the pysz that this ftr_dask asks for, or upgrade ftr_dask."
        ) from error
