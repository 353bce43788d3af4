"""The smallest model of one window: its rank, its knot spacing and its steps.

The search sets out from a coarse model at a high Lagrange multiplier λ, and lowers that until a
further byte of model saves no more than a byte of residual. On the way it adds a mode whenever all
are in use, and a finer level whenever the finest is.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ftr_dask.archive.coded_front import MAX_RANK, CodedFront
from ftr_dask.compression.descent import (
    ITERATIONS,
    Draft,
    StridedSample,
    WaveletFactor,
    improved,
    misfit_of,
)
from ftr_dask.compression.limits import Limit
from ftr_dask.kernels.band import linearise, point_by_point
from ftr_dask.kernels.coding.wavelets import Wavelets

_MAX_BLOCK_VALUES = 2**23  # knots × n², which bounds the memory


@dataclass(frozen=True)
class _SearchOptions:
    """How the search moves. They trade its time against bytes, and never touch the error limit.

    Attributes
    ----------
    most_steps, patience, gain
        It ends after `patience` steps in a row that save under `gain` of the size.
    first_multiplier
        λ at the start, as a share of the first draft's squared error.
    least_factor, most_factor
        How far λ may fall or rise in a step, so that the draft can follow.
    probe
        The relative change of the residual by which the slope of its bytes is measured.
    margin, error_power
        A model that alone can meet the limit aims at `margin` of it, and λ is taken to go as the
        squared error to this power.
    samples_an_amplitude
        With fewer values near the front, the sample of points is made denser.
    finest_share, stalled_share, stalled_size
        A finer level is added once the finest has `finest_share` of the amplitudes in use; or
        `stalled_share`, after a step that left over `stalled_size` of the size.
    rounding_factor, rounding_trials, few_trials, many_values
        At the end, λ is varied by this factor so many times; `few_trials` from `many_values` on.
    power_steps
        Of the power iteration for a new mode's coefficient, which the descent goes on to improve.
    """

    max_steps: int = 60
    patience: int = 5
    gain: float = 0.02
    first_multiplier: float = 1e-4
    min_factor: float = 0.35
    max_factor: float = 1.6
    probe: float = 0.03
    margin: float = 0.93
    error_power: float = 1.5
    samples_an_amplitude: int = 30
    finest_share: float = 0.3
    stalled_share: float = 0.075
    stalled_size: float = 0.85
    rounding_factor: float = 1.5
    rounding_trials: int = 5
    few_trials: int = 3
    many_values: int = 2**22
    power_steps: int = 4


_OPTIONS = _SearchOptions()


class RatePoint(NamedTuple):
    """A `model` at a `multiplier`, with its bytes and those that its residual is likely to take.

    `bound` is the residual's, and `raise_by` is the factor that leads toward the best multiplier.
    """

    model: CodedFront
    multiplier: float
    model_bytes: int
    residual_bytes: float
    bound: float
    raise_by: float

    @property
    def size(self) -> float:
        return self.model_bytes + self.residual_bytes


def smallest_model(
    q: np.ndarray, draft: Draft, limit: Limit, effort: float, rival_bytes: float
) -> RatePoint:
    """Improve the `draft` for the values `q` (times, *box), which lie within 0 and 1.

    It takes about `effort` operations at most, and gives up before it grows to `rival_bytes`.
    """
    stride = max(max(draft.modes.basis.spacings) // 2, 1)
    sample = _sample(q, stride)
    squares = sample.share * linearise(sample.q, *draft.factors(sample), draft.table())[1]
    multiplier, idle = _OPTIONS.first_multiplier * squares + 1e-24, 0
    best: tuple[RatePoint, Draft] | None = None
    for _ in range(_OPTIONS.max_steps):
        draft = improved(draft, sample, multiplier)
        choice, before = (
            _assessed(draft, sample, multiplier, limit),
            best[0].size if best else np.inf,
        )
        if choice.size < before:
            best = choice, draft
        idle = 0 if choice.size < (1 - _OPTIONS.gain) * before else idle + 1
        effort -= _operations(draft, sample)
        if idle >= _OPTIONS.patience or effort < 0 or choice.model_bytes > rival_bytes:
            break
        needed = _OPTIONS.samples_an_amplitude * draft.modes.used(multiplier).sum()
        is_slow = choice.size > _OPTIONS.stalled_size * before
        stalled = is_slow and choice.residual_bytes > choice.model_bytes / 2
        draft = _grown(draft, sample, multiplier, choice.residual_bytes > 0, stalled)
        multiplier *= choice.raise_by
        if stride > 1 and (
            draft.band < needed * sample.share or 2 * stride > max(draft.modes.basis.spacings)
        ):
            stride //= 2
            sample = _sample(q, stride)
    assert best is not None
    return _best_steps(best[1], _sample(q, 1) if stride > 1 else sample, best[0].multiplier, limit)


def _sample(q: np.ndarray, stride: int) -> StridedSample:
    # Each axis keeps at least four points.
    strides = tuple(min(stride, 2 ** max(n.bit_length() - 3, 0)) for n in q.shape[1:])
    taken = q[(slice(None), *[slice(None, None, s) for s in strides])]
    return StridedSample(point_by_point(taken.reshape(len(q), -1)), strides)


def _operations(draft: Draft, sample: StridedSample) -> float:
    """What a step takes, in about nanoseconds. A clock would make the file depend on the load.

    The numbers are the costs of a value in the band, a point, a knot and a value of the sample.
    """
    rank, knots = draft.rank, math.prod(draft.modes.basis.knots)
    product = draft.band / sample.share * (4 + rank / 2) + rank * (4 * len(sample.q) + 30 * knots)
    return 2e6 + sample.q.size * (10 + rank) + (ITERATIONS + 5) * product


def _assessed(draft: Draft, sample: StridedSample, multiplier: float, limit: Limit) -> RatePoint:
    model = draft.coded(multiplier)
    found = misfit_of(model, sample, limit.floor(sample.q.size * sample.share))
    stretches = (1 - _OPTIONS.probe, 1, 1 + _OPTIONS.probe)
    less, rest, more = (limit.residual_bytes(found, draft.band, k) for k in stretches)
    # At this λ, a bit of model is worth as much as a bit of residual. Between the stretches the
    # squares change by 4·probe, and λ is a third of what a bit saves.
    bits = 8 * max(more - less, 1e-3)
    fair = 4 * _OPTIONS.probe / 3 * found.squares / bits
    factor = math.sqrt(fair / multiplier)
    if limit.worst is None:  # no further than it takes for the model alone to meet the limit
        enough = (
            _OPTIONS.margin * limit.squares / (found.squares + 1e-300)
        ) ** _OPTIONS.error_power
        factor = max(factor, enough) if rest else enough
    factor = float(np.clip(factor, _OPTIONS.min_factor, _OPTIONS.max_factor))
    bound = min(limit.bound(found), 1)
    return RatePoint(model, multiplier, len(model.to_bytes()), rest, bound, factor)


def _best_steps(draft: Draft, sample: StridedSample, multiplier: float, limit: Limit) -> RatePoint:
    """Round the draft more finely or more coarsely, as is best on all points."""
    best, factor = _assessed(draft, sample, multiplier, limit), _OPTIONS.rounding_factor
    is_large = sample.q.size >= _OPTIONS.many_values
    for _ in range(_OPTIONS.few_trials if is_large else _OPTIONS.rounding_trials):
        factor = factor if best.raise_by > 1 else 1 / factor
        trial = _assessed(draft, sample, best.multiplier * factor, limit)
        factor = max(factor, 1 / factor) ** (1 if trial.size < best.size else 0.5)
        best = min(best, trial, key=lambda choice: choice.size)
    return best


def _grown(
    draft: Draft, sample: StridedSample, multiplier: float, wanting: bool, stalled: bool
) -> Draft:
    """Without the modes that are not in use; and if it is `wanting`, with room to do better."""
    basis, clock = draft.modes.basis, draft.coefficients.basis
    used, live = draft.modes.used(multiplier), draft.live(multiplier)
    v, a = draft.modes.amplitudes[..., live], draft.coefficients.amplitudes[..., live]
    finest = used[basis.levels == basis.level_count - 1].sum()
    share = _OPTIONS.stalled_share if stalled else _OPTIONS.finest_share
    if basis.depth and wanting and finest >= share * used.sum():
        finer = Wavelets(basis.shape, basis.depth - 1)
        if _fits_in_memory(finer, v.shape[-1]):
            v = np.pad(v, [*[(0, n - m) for n, m in zip(finer.knots, basis.knots)], (0, 0)])
            basis = finer
    rank = v.shape[-1] + 1
    if wanting and rank <= min(MAX_RANK, len(a)) and _fits_in_memory(basis, rank):
        new = clock.through(_next_coefficient(draft, sample)[:, None])
        v, a = np.concatenate([v, np.zeros((*basis.knots, 1))], -1), np.concatenate([a, new], -1)
    return replace(draft, modes=WaveletFactor(basis, v), coefficients=WaveletFactor(clock, a))


def _fits_in_memory(basis: Wavelets, rank: int) -> bool:
    return math.prod(basis.knots) * rank**2 <= _MAX_BLOCK_VALUES


def _next_coefficient(draft: Draft, sample: StridedSample) -> np.ndarray:
    """The a(t) along which a further mode lowers the error fastest, by power iteration."""
    (v, a), basis = draft.factors(sample), draft.modes.basis
    band = linearise(sample.q, v, a, draft.table())[0]
    entries = (band.gradient, band.times.view(np.int32), band.starts.astype(np.int32))
    gradient = sparse.csr_array(entries, sample.q.shape)
    known, new = np.linalg.qr(a)[0][:, : len(a) - 1], np.cos(np.arange(len(a)) ** 2)
    for _ in range(_OPTIONS.power_steps):
        mode = basis.values(basis.adjoint(gradient @ new, sample.strides), sample.strides)
        new = gradient.T @ mode[:, 0]
        new -= known @ (known.T @ new)
        new /= np.linalg.norm(new) or 1
    return new
