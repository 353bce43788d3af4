"""The default threshold: midway between the field's two states."""

import numpy as np

SAMPLE_SIZE = 2**20  # so that a state with a ten-thousandth of the values still has a hundred


def sample_stride(shape: tuple[int, ...]) -> int:
    """A step through the flat array that gives about `SAMPLE_SIZE` values and favours no line."""
    size = int(np.prod(shape, dtype=object))
    stride = -(-size // SAMPLE_SIZE)
    while np.gcd(stride, size) > 1:
        stride += 1
    return stride


def midway(sample: np.ndarray, low: float, high: float) -> float:
    """The mean of the two states in a `sample` of a field whose range is [`low`, `high`].

    The states are the ends of the sample once its extremes are trimmed, by the largest share that
    leaves both ends denser than the middle. So outliers go, and a rare state stays.
    """
    ordered = np.sort(sample[np.isfinite(sample)]).astype(float)
    unimodal = None
    for share in (1e-2, 1e-3, 1e-4):
        cut = max(int(share * len(ordered)), min(8, len(ordered) // 50))
        bulk = ordered[cut : len(ordered) - cut]
        if not len(bulk) or bulk[0] == bulk[-1]:
            continue
        middle = float(bulk[0] + bulk[-1]) / 2
        counts = np.histogram((bulk - bulk[0]) / (bulk[-1] - bulk[0]), 10, (0, 1))[0]
        ends = counts[:2].sum(), counts[-2:].sum()
        if min(ends) >= max(counts[3:7].sum() * 0.75, cut / 2):
            return middle
        # With nearly all of it at one end, the other state lies further out.
        if unimodal is None and max(ends) < 0.9 * len(bulk):
            unimodal = middle
    return (low + high) / 2 if unimodal is None else unimodal
