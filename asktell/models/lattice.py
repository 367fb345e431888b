"""The unit cube with grids and choices: which points count as one, and random moves among them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from asktell.models.arrays import Array, Indices, Mask

RESOLUTION = 64  # cells along a real axis; finer detail is left to a local search
_FINEST_GRID = 4096  # an axis with more levels counts as real
_MULTIPLIER = 6364136223846793005


class Lattice:
    def __init__(self, levels: Indices, unordered: Mask, snap: Callable[[Array], Array]) -> None:
        self.unordered, self.snap = unordered, snap
        self.levels = np.where(unordered | (levels <= _FINEST_GRID), levels, 0)
        self.cells = np.where(self.levels > 0, 1 / np.maximum(levels, 1), 0.0)
        self.even = (self.levels > 0) & (np.abs(snap(self.cells / 2) - self.cells / 2) < 1e-9)
        self._fineness = np.where(self.levels > 0, 1_000_003, RESOLUTION)
        self._mixers = np.cumprod(np.full(len(levels), _MULTIPLIER, dtype=np.int64))

    def keys(self, points: Array) -> Indices:
        """One number a row, the same for points of one cell."""
        return np.asarray(np.rint(points * self._fineness).astype(np.int64) @ self._mixers)

    def rounded(self, values: Array, axis: int) -> Array:
        """Values of one axis in bounds, and on its grid unless that is a log one."""
        cell = self.cells[axis] * self.even[axis]
        values = np.minimum(np.maximum(values, cell / 2), 1 - cell / 2)
        return np.asarray((np.floor(values / cell) + 0.5) * cell) if cell else values

    def mutated(
        self, parents: Array, moving: Mask, spread: Array, rng: np.random.Generator
    ) -> Array:
        """Rows with their `moving` entries changed: by about `spread`, and by a cell at least."""
        steps = spread * rng.standard_normal(parents.shape)
        steps = np.copysign(np.maximum(np.abs(steps), self.cells * self.even), steps)
        moved = parents + steps
        moved = np.where((self.levels > 0) & (np.abs(moved - 0.5) > 0.5), parents - steps, moved)
        if self.unordered.any():
            turns = 1 + np.floor(rng.random(parents.shape) * (self.levels - 1))
            moved = np.where(self.unordered, (parents + turns * self.cells) % 1, moved)
        return self.snap(np.where(moving, moved, parents))


def some_axes(free: Mask, rows: int, extra: float, rng: np.random.Generator) -> Mask:
    """For each row, one of the free axes and about `extra` more."""
    chosen = free & (rng.random((rows, len(free))) * free.sum() < extra)
    axes = np.flatnonzero(free)
    chosen[np.arange(rows), axes[rng.integers(len(axes), size=rows)]] = True
    return np.asarray(chosen)
