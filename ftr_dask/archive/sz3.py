"""SZ3, the error-bounded codec of Liang, Zhao, Di, Cappello and others, through pysz.

Part of the file format. SZ3 does not promise that a release reads the streams of another. So
pyproject.toml names the one that this format holds, and a stored fixture would show a change.
"""

import numpy as np
from pysz import sz, szAlgorithm, szConfig, szErrorBoundMode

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
    return sz.decompress(stream, kind, tuple(map(int, shape)))[0]
