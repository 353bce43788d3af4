"""A window's model, f(Σ a_k(t) v_k(x)), in whole numbers. Part of the file format."""

import struct
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from ftr_dask.kernels.coding import entropy
from ftr_dask.kernels.coding.front_table import REACH
from ftr_dask.kernels.coding.wavelets import Wavelets

MAX_RANK = 16  # the search's memory grows as its square
CONTROLS, _TABLE = 35, 1025  # of f: the amplitudes of its B-splines, and the entries of its table
STEPS_AN_OCTAVE = 4  # so a step is within 9% of the best one
_HEAD = struct.Struct("<BB?B")


@cache
def splines() -> np.ndarray:
    """The cubic B-splines of f (entries, controls), for φ from −REACH to REACH."""
    x = abs(np.linspace(1, CONTROLS - 2, _TABLE)[:, None] - np.arange(CONTROLS))
    return ((2 - x).clip(0) ** 3 - 4 * (1 - x).clip(0) ** 3) / 6


def support() -> np.ndarray:
    return np.linspace(-REACH, REACH, _TABLE)


class Quantised(NamedTuple):
    """Amplitudes as whole `numbers` (*knots, n) of steps, which have `exponents` (levels, n)."""

    basis: Wavelets
    numbers: np.ndarray
    exponents: np.ndarray

    def amplitudes(self) -> np.ndarray:
        return self.numbers * (2.0 ** (self.exponents / STEPS_AN_OCTAVE))[self.basis.levels]


@dataclass(frozen=True)
class CodedFront:
    """The `modes`, their `coefficients` in time, and f's `controls` in steps of 2**−`precision`.

    f runs within 0 and 1, which stand for the ends of the data's range.
    """

    modes: Quantised
    coefficients: Quantised
    controls: np.ndarray
    precision: int

    @property
    def rank(self) -> int:
        return self.modes.numbers.shape[-1]

    def table(self) -> np.ndarray:
        return (splines() @ self.controls * 2.0**-self.precision).clip(0, 1)

    def to_bytes(self) -> bytes:
        basis, parts = self.modes.basis, (self.coefficients, self.modes)
        changes = [np.diff(part.exponents, axis=0, prepend=0) for part in parts]
        rises = np.diff(self.controls, prepend=0)[:, None]
        return _HEAD.pack(self.rank, basis.depth, basis.plain, self.precision) + entropy.encode(
            [rises, *changes, *[part.numbers for part in parts]]
        )

    @classmethod
    def from_bytes(cls, data: bytes, shape: tuple[int, ...]) -> "CodedFront":
        """The model of a window of that `shape` (times, *box)."""
        rank, depth, plain, precision = _HEAD.unpack_from(data)
        if not 0 < rank <= MAX_RANK:
            raise ValueError(f"a model claims the rank {rank}")
        bases = Wavelets(shape[:1]), Wavelets(space_of(shape), depth, plain)
        shapes: list[tuple[int, ...]] = [(basis.level_count, rank) for basis in bases]
        shapes += [(*basis.knots, rank) for basis in bases]
        rises, *arrays = entropy.decode(data[_HEAD.size :], [(CONTROLS, 1), *shapes])
        coefficients, modes = (
            Quantised(basis, numbers, changes.cumsum(0).clip(-800, 800))
            for basis, changes, numbers in zip(bases, arrays[:2], arrays[2:])
        )
        return cls(modes, coefficients, rises[:, 0].cumsum(), precision)


def space_of(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of space along which a window has more than one point."""
    return tuple(n for n in shape[1:] if n > 1) or (1,)
