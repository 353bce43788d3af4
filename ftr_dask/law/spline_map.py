"""A smooth map of space: cubic B-splines over an even grid (Eilers and Marx 1996)."""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from ftr_dask.field.domains.even_grid import EvenGrid


@dataclass(frozen=True)
class SplineBasis:
    """With so many `cells` along each axis of a grid of that `shape`, of which some `wrap`."""

    shape: tuple[int, ...]
    wrap: tuple[bool, ...]
    cells: tuple[int, ...]

    @classmethod
    def over(cls, grid: EvenGrid, cells: int) -> "SplineBasis":
        """With so many `cells` along the longest side, but none of under three nodes."""
        sides = np.multiply(grid.shape, grid.steps)
        each = np.minimum(cells * sides / sides.max(), np.array(grid.shape) / 3)
        return cls(grid.shape, grid.wrap, tuple(each.round().clip(1).astype(int).tolist()))

    @property
    def counts(self) -> tuple[int, ...]:
        """Of the splines along each axis."""
        return tuple(cells + 3 * (not wraps) for cells, wraps in zip(self.cells, self.wrap))

    def at(self, nodes: np.ndarray) -> sparse.csr_array:
        """(nodes, splines), for flat indices."""
        columns, values = np.zeros((len(nodes), 1), int), np.ones((len(nodes), 1))
        for axis, index in enumerate(np.unravel_index(nodes, self.shape)):
            own, shares = self._along(axis, index)
            columns = (self.counts[axis] * columns[..., None] + own[:, None]).reshape(
                len(nodes), -1
            )
            values = (values[..., None] * shares[:, None]).reshape(len(nodes), -1)
        starts = columns.shape[1] * np.arange(len(nodes) + 1)
        shape = len(nodes), math.prod(self.counts)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), shape)

    def field(self, coefficients: np.ndarray) -> np.ndarray:
        """At all nodes, flat."""
        values = np.reshape(coefficients, self.counts)
        for axis, n in enumerate(self.shape):
            own, shares = self._along(axis, np.arange(n))
            matrix = np.zeros((n, self.counts[axis]))
            np.add.at(matrix, (np.arange(n)[:, None], own), shares)
            values = np.tensordot(values, matrix, (0, 1))
        return values.ravel()

    @cached_property
    def bending(self) -> np.ndarray:
        """The matrix of the sum of squared second differences, mixed ones too."""
        slopes = sparse.csr_array((math.prod(self.counts),) * 2)
        for axis, (count, wraps) in enumerate(zip(self.counts, self.wrap)):
            identity = np.eye(count)
            steps = (identity - np.roll(identity, 1, 1))[: None if wraps else -1]
            parts = [sparse.eye_array(n) for n in self.counts]
            parts[axis] = sparse.csr_array(steps.T @ steps)
            slopes = slopes + reduce(sparse.kron, parts)
        return (slopes @ slopes).toarray()

    def _along(self, axis: int, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The four splines over each node, and their values."""
        x = index * self.cells[axis] / (self.shape[axis] - (not self.wrap[axis]))
        cell = np.minimum(x.astype(int), self.cells[axis] - 1)
        s, r = x - cell, 1 - x + cell
        shares = np.stack([r**3, 4 - 6 * s**2 + 3 * s**3, 4 - 6 * r**2 + 3 * r**3, s**3], 1) / 6
        return (cell[:, None] + np.arange(4)) % self.counts[axis], shares
