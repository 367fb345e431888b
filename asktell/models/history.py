"""The bounded table of measurements that all parts of a method share."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices, Mask

_VALUE, _OBJECTIVE, _TIME, _SERIAL, _FIRST_SLACK = range(5)


@attrs.define(eq=False)
class History:
    """Measurements in the order told, one row each; read-only for methods.

    When full it keeps the newest rows and, without drift, the best. Row numbers then shift, so
    remember a point or a serial, never a row. The properties are views: copy what you keep.
    """

    capacity: int
    keeps_best: bool
    _points: Array
    _numbers: Array
    _gradients: Array
    size: int = 0
    total: int = 0  # rows ever added

    @classmethod
    def empty(cls, dimension: int, limits: int = 0, drift: bool = False) -> History:
        capacity = 400 if drift else min(2000, max(300, 200_000 // max(dimension, 1)))
        numbers = np.zeros((8, _FIRST_SLACK + limits))
        return cls(capacity, not drift, np.zeros((8, dimension)), numbers, np.zeros((8, 0)))

    def __len__(self) -> int:
        return self.size

    @property
    def points(self) -> Array:
        return self._points[: self.size]

    @property
    def values(self) -> Array:
        """The objective plus the penalty for broken limits; inf where the trial failed."""
        return self._numbers[: self.size, _VALUE]

    @property
    def objectives(self) -> Array:
        return self._numbers[: self.size, _OBJECTIVE]

    @property
    def times(self) -> Array:
        return self._numbers[: self.size, _TIME]

    @property
    def serials(self) -> Array:
        """Each row's place among all rows ever added; ascending."""
        return self._numbers[: self.size, _SERIAL]

    @property
    def slacks(self) -> Array:
        """One column a limit, in that output's units: at most 0 where it holds, NaN on failure."""
        return self._numbers[: self.size, _FIRST_SLACK:]

    @property
    def gradients(self) -> Array | None:
        """NaN where a component was not told; None if none ever was."""
        return self._gradients[: self.size] if self._gradients.shape[1] else None

    @property
    def succeeded(self) -> Mask:
        return np.isfinite(self.values)

    def best(self) -> int | None:
        """The row with the lowest value, if any trial succeeded."""
        if not self.size:
            return None
        row = int(np.argmin(self.values))
        return row if np.isfinite(self.values[row]) else None

    def append(
        self,
        point: Array,
        value: float,
        objective: float,
        t: float,
        slacks: Array,
        gradient: Array | None,
    ) -> None:
        if self.size == self.capacity:
            self._rearrange(self._worth_keeping(), self.capacity)
        elif self.size == len(self._points):
            self._rearrange(np.arange(self.size), min(2 * self.size, self.capacity))
        if gradient is not None and self.gradients is None:
            self._gradients = np.full(self._points.shape, np.nan)
        row = self.size
        self._points[row] = point
        self._numbers[row] = (value, objective, t, self.total, *slacks)
        self._gradients[row] = np.nan if gradient is None else gradient
        self.size += 1
        self.total += 1

    def _worth_keeping(self) -> Indices:
        if not self.keeps_best:
            return np.arange(self.size // 4, self.size)
        half = self.size // 2
        best_old = np.argsort(self.values[:half], kind="stable")[: half // 2]
        return np.concatenate([np.sort(best_old), np.arange(half, self.size)])

    def _rearrange(self, rows: Indices, room: int) -> None:
        def moved(table: Array) -> Array:
            fresh = np.zeros((room, table.shape[1]))
            fresh[: len(rows)] = table[rows]
            return fresh

        self._points = moved(self._points)
        self._numbers = moved(self._numbers)
        self._gradients = moved(self._gradients)
        self.size = len(rows)
