"""The latest points on the floor of a ravine, and the way on that they suggest."""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.models.arrays import Array

_KEPT = 8
_SCATTER = 0.2
_RIDGE = 0.01
_MODE = 1


def _unit(vector: Array) -> Array:
    return vector / (float(np.linalg.norm(vector)) or 1.0)


@attrs.define(eq=False)
class Floor:
    lowest: Array
    others: Array  # oldest first
    heights: Array  # of the others, above the lowest
    level: float = math.inf  # the value at the lowest point
    progress: float = 0.0
    misses: int = 0  # points in a row that were not the lowest

    @classmethod
    def empty(cls, dimension: int) -> Floor:
        return cls(np.zeros(dimension), np.zeros((0, dimension)), np.zeros(0))

    def revalue(self, level: float) -> None:
        """Take a fresh reading of the lowest point. The others keep their heights above it."""
        self.level = level

    def add(self, point: Array, value: float) -> None:
        height = value - self.level
        self.misses = 0 if height < 0 else self.misses + 1
        if height < 0:
            point, self.lowest, self.level = self.lowest, point.copy(), value
        if math.isfinite(height):
            self.progress = -height if height < 0 else self.progress / 2
            self.others = np.vstack([self.others[1 - _KEPT :], point])
            self.heights = np.append(self.heights[1 - _KEPT :] - min(height, 0), abs(height))

    def heading(self, step: float, rng: np.random.Generator) -> Array:
        """The direction of the next ravine step."""
        anyway = _unit(rng.standard_normal(len(self.lowest)))
        if not len(self.others):
            return anyway
        offsets = self.others - self.lowest
        onward = -_unit(offsets[-1])
        if not self.misses and _MODE < 2:
            return onward
        distances = np.maximum(np.linalg.norm(offsets, axis=1), 1e-300)
        rays = offsets / distances[:, None]
        if _MODE == 0:
            if self.misses % 2 == 0:
                return onward
            side = _unit(rng.standard_normal(len(rays)) @ rays) + _SCATTER * anyway
            return _unit(side - (side @ onward) * onward)
        weights = 1 / (1 + distances / (3 * step))
        design = weights[:, None] * np.column_stack([rays, distances / step])
        slopes = weights * self.heights / distances
        fit = design.T @ np.linalg.solve(design @ design.T + _RIDGE * np.eye(len(rays)), slopes)
        return _unit(-_unit(fit[:-1]) + _SCATTER * min(self.misses, 3) * anyway)
