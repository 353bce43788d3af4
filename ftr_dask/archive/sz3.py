"""SZ3, the error-bounded codec of Liang, Zhao, Di, Cappello and others, through pysz.

Part of the file format. SZ3 does not promise that a release reads the streams of another. So
pyproject.toml names the one that this format holds, and a stored fixture would show a change.
"""

import numpy as np
from pysz import sz, szAlgorithm, szConfig, szErrorBoundMode

from ftr_dask.messages import InputError

AUTOMATIC, LORENZO = szAlgorithm.INTERP_LORENZO, szAlgorithm.LORENZO_REG
INTERPOLATING, UNPREDICTED = szAlgorithm.INTERP, szAlgorithm.NOPRED


def encode(values: np.ndarray, bound: float, algorithm: int) -> bytes:
    """Finite `values`, each within `bound`. A first byte gives the size of their type."""
    config = szConfig()
    config.errorBoundMode, config.absErrorBound = szErrorBoundMode.ABS, bound
    config.cmprAlgo = algorithm
    return bytes([values.itemsize]) + sz.compress(values.squeeze(), config)[0].tobytes()


def decode(data: bytes, shape: tuple[int, ...]) -> np.ndarray:
    stream, kind = np.frombuffer(data, np.uint8, offset=1), {4: np.float32, 8: np.float64}[data[0]]
    try:
        return sz.decompress(stream, kind, tuple(map(int, shape)))[0]
    except (ValueError, RuntimeError) as error:
        if "version" not in str(error).lower():
            raise
        written = ".".join(map(str, data[8:5:-1]))  # after our byte and SZ3's magic number
        raise InputError(
            f"The file is sound, but holds streams of SZ3 {written}, which the installed pysz does "
            "not read. Install the pysz that this ftr_dask asks for, or upgrade ftr_dask."
        ) from error
