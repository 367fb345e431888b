"""Points that a method needs measured before its next decision."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.methods.protocol import Result, Run
from asktell.models.arrays import Array


@attrs.define(eq=False)
class Batch:
    """Hands its points out one by one, and collects their results in any order."""

    points: Array  # as proposed
    reached: Array  # as measured
    values: Array  # `Result.extended`, so they belong to `points`: NaN until told, inf on failure
    asked: int = 0
    rows: dict[int, int] = attrs.Factory(dict)  # open ticket -> row

    @classmethod
    def of(cls, points: Array) -> Batch:
        """A batch of one point, or of one a row."""
        table = np.array(points, dtype=float, ndmin=2, order="C")
        return cls(table, table.copy(), np.full(len(table), np.nan))

    @property
    def complete(self) -> bool:
        return self.asked == len(self.points) and not self.rows

    def ask(self, run: Run) -> Array | None:
        if self.asked == len(self.points):
            return None
        self.rows[run.ticket] = self.asked
        self.asked += 1
        return np.array(self.points[self.asked - 1])

    def tell(self, result: Result) -> bool:
        """Record the result, and say whether it belonged here."""
        if result.ticket not in self.rows:
            return False
        row = self.rows.pop(result.ticket)
        self.reached[row], self.values[row] = result.point, result.extended
        return True
