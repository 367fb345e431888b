"""A bounded table of noisy readings, in which the repeats at a point share one row."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array

_SAME = 2e-7  # the optimizer moves a repeat by less than this to part it from a pending twin


@attrs.define(eq=False)
class Sites:
    points: Array
    means: Array  # the objective, then each slack
    counts: Array
    scatters: Array  # the objective's sum of squares about its mean

    @classmethod
    def empty(cls, dimension: int, limits: int) -> Sites:
        return cls(np.zeros((0, dimension)), np.zeros((0, 1 + limits)), np.zeros(0), np.zeros(0))

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def values(self) -> Array:
        return self.means[:, 0]

    @property
    def slacks(self) -> Array:
        return self.means[:, 1:]

    def add(self, point: Array, objective: float, slacks: Array) -> None:
        reading = np.append(objective, slacks)
        same = np.flatnonzero(np.abs(self.points[:, 0] - point[0]) < _SAME)
        same = same[np.abs(self.points[same] - point).max(axis=1) < _SAME]
        if not len(same):
            self.points = np.vstack([self.points, point])
            self.means = np.vstack([self.means, reading])
            self.counts = np.append(self.counts, 1.0)
            self.scatters = np.append(self.scatters, 0.0)
            return
        row = same[0]
        surprise = reading - self.means[row]
        self.counts[row] += 1
        self.means[row] += surprise / self.counts[row]
        self.scatters[row] += surprise[0] * (objective - self.values[row])

    def trim(self, costs: Array, room: int) -> None:
        """Keep the cheapest rows, in their order."""
        rows = np.sort(np.argsort(costs, kind="stable")[:room])
        self.points, self.means = self.points[rows], self.means[rows]
        self.counts, self.scatters = self.counts[rows], self.scatters[rows]
