"""The smallest model of one window: its rank, its knot spacing and its steps.

The search sets out from a coarse model at a high price, and lowers that until a further byte of
model saves no more than a byte of residual. On the way it adds a mode whenever all are in use, and
a finer level whenever the finest is.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ftr_dask.archive.coded_front import MOST_RANK, CodedFront
from ftr_dask.compression.descent import ITERATIONS, Draft, Factor, Sample, improved, misfit_of
from ftr_dask.compression.limits import Limit
from ftr_dask.kernels.coding.band import linearise, point_by_point
from ftr_dask.kernels.coding.wavelets import Wavelets

_MOST_STEPS, _PATIENCE, _GAIN = 60, 5, 0.02  # it ends after so many steps that gain less
_FIRST_PRICE = 1e-4  # of the first draft's squared error
_SAMPLES_A_WEIGHT = 30
_FINEST_SHARE = 0.3  # of the weights in use, above which a finer level is added
_MOST_BLOCK_VALUES = 2**23  # knots × n², which bounds the memory


class Choice(NamedTuple):
    """A `model` at a `price`, with its own bytes and those that its residual is likely to take.

    `bound` is the residual's, and `raise_by` is the factor that leads toward the best price.
    """

    model: CodedFront
    price: float
    own_bytes: int
    residual_bytes: float
    bound: float
    raise_by: float

    @property
    def size(self) -> float:
        return self.own_bytes + self.residual_bytes


def smallest_model(
    q: np.ndarray, draft: Draft, limit: Limit, effort: float, rival_bytes: float
) -> Choice:
    """Improve the `draft` for the values `q` (times, *box), which lie within 0 and 1.

    It takes about `effort` operations at most, and gives up before it grows to `rival_bytes`.
    """
    stride = max(max(draft.modes.basis.spacings) // 2, 1)
    sample = _sample(q, stride)
    squares = sample.share * linearise(sample.q, *draft.factors(sample), draft.table())[1]
    price, idle = _FIRST_PRICE * squares + 1e-24, 0
    best: tuple[Choice, Draft] | None = None
    for _ in range(_MOST_STEPS):
        draft = improved(draft, sample, price)
        choice, before = _assessed(draft, sample, price, limit), best[0].size if best else np.inf
        if choice.size < before:
            best = choice, draft
        idle = 0 if choice.size < (1 - _GAIN) * before else idle + 1
        effort -= _operations(draft, sample)
        if idle >= _PATIENCE or effort < 0 or choice.own_bytes > rival_bytes:
            break
        needed = _SAMPLES_A_WEIGHT * draft.modes.used(price).sum()
        stalled = choice.size > 0.85 * before and choice.residual_bytes > choice.own_bytes / 2
        draft = _grown(draft, sample, price, choice.residual_bytes > 0, stalled)
        price *= choice.raise_by
        if stride > 1 and (
            draft.band < needed * sample.share or 2 * stride > max(draft.modes.basis.spacings)
        ):
            stride //= 2
            sample = _sample(q, stride)
    assert best is not None
    return _best_steps(best[1], _sample(q, 1) if stride > 1 else sample, best[0].price, limit)


def _sample(q: np.ndarray, stride: int) -> Sample:
    strides = tuple(min(stride, 2 ** max(n.bit_length() - 3, 0)) for n in q.shape[1:])
    taken = q[(slice(None), *[slice(None, None, s) for s in strides])]
    return Sample(point_by_point(taken.reshape(len(q), -1)), strides)


def _operations(draft: Draft, sample: Sample) -> float:
    """What a step takes, in about nanoseconds. A clock would make the file depend on the load."""
    rank, knots = draft.rank, math.prod(draft.modes.basis.knots)
    product = draft.band / sample.share * (4 + rank / 2) + rank * (4 * len(sample.q) + 30 * knots)
    return 2e6 + sample.q.size * (10 + rank) + (ITERATIONS + 5) * product


def _assessed(draft: Draft, sample: Sample, price: float, limit: Limit) -> Choice:
    model = draft.coded(price)
    found = misfit_of(model, sample, limit.floor(sample.q.size * sample.share))
    less, rest, more = (limit.residual_bytes(found, draft.band, k) for k in (0.97, 1, 1.03))
    # At this price, a bit of model is worth as much as a bit of residual.
    fair = 0.04 * found.squares / (8 * max(more - less, 1e-3))
    factor = math.sqrt(fair / price)
    if limit.worst is None:  # no further than it takes for the model alone to meet the limit
        enough = (0.93 * limit.squares / (found.squares + 1e-300)) ** 1.5
        factor = max(factor, enough) if rest else enough
    bound, own = min(limit.bound(found), 1), len(model.to_bytes())
    return Choice(model, price, own, rest, bound, float(np.clip(factor, 0.35, 1.6)))


def _best_steps(draft: Draft, sample: Sample, price: float, limit: Limit) -> Choice:
    """Round the draft more finely or more coarsely, as is best on all points."""
    best, factor = _assessed(draft, sample, price, limit), 1.5
    for _ in range(5 if sample.q.size < 2**22 else 3):
        factor = factor if best.raise_by > 1 else 1 / factor
        trial = _assessed(draft, sample, best.price * factor, limit)
        factor = max(factor, 1 / factor) ** (1 if trial.size < best.size else 0.5)
        best = min(best, trial, key=lambda choice: choice.size)
    return best


def _grown(draft: Draft, sample: Sample, price: float, wanting: bool, stalled: bool) -> Draft:
    """Without the modes that are not in use; and if it is `wanting`, with room to do better."""
    basis, clock = draft.modes.basis, draft.coefficients.basis
    used, live = draft.modes.used(price), draft.live(price)
    v, a = draft.modes.weights[..., live], draft.coefficients.weights[..., live]
    finest = used[basis.levels == basis.level_count - 1].sum()
    if basis.depth and wanting and finest >= _FINEST_SHARE / (1 + 3 * stalled) * used.sum():
        finer = Wavelets(basis.shape, basis.depth - 1)
        if _fits_in_memory(finer, v.shape[-1]):
            v = np.pad(v, [*[(0, n - m) for n, m in zip(finer.knots, basis.knots)], (0, 0)])
            basis = finer
    rank = v.shape[-1] + 1
    if wanting and rank <= min(MOST_RANK, len(a)) and _fits_in_memory(basis, rank):
        new = clock.through(_next_coefficient(draft, sample)[:, None])
        v, a = np.concatenate([v, np.zeros((*basis.knots, 1))], -1), np.concatenate([a, new], -1)
    return replace(draft, modes=Factor(basis, v), coefficients=Factor(clock, a))


def _fits_in_memory(basis: Wavelets, rank: int) -> bool:
    return math.prod(basis.knots) * rank**2 <= _MOST_BLOCK_VALUES


def _next_coefficient(draft: Draft, sample: Sample) -> np.ndarray:
    """The a(t) along which a further mode lowers the error fastest, by power iteration."""
    (v, a), basis = draft.factors(sample), draft.modes.basis
    band = linearise(sample.q, v, a, draft.table())[0]
    entries = (band.pulls, band.times.view(np.int32), band.starts.astype(np.int32))
    pulls = sparse.csr_array(entries, sample.q.shape)
    known, new = np.linalg.qr(a)[0][:, : len(a) - 1], np.cos(np.arange(len(a)) ** 2)
    for _ in range(4):
        mode = basis.values(basis.adjoint(pulls @ new, sample.strides), sample.strides)
        new = pulls.T @ mode[:, 0]
        new -= known @ (known.T @ new)
        new /= np.linalg.norm(new) or 1
    return new
