"""A point that a method keeps, with what was measured there."""

from __future__ import annotations

import attrs

from asktell.methods.protocol import Result
from asktell.models.arrays import Array


@attrs.define(eq=False)
class Reading:
    point: Array
    value: float
    gradient: Array | None = None

    @classmethod
    def of(cls, result: Result) -> Reading:
        """A told gradient is the objective's, so it is of no use where a penalty applies."""
        told = result.gradient if result.value == result.objective else None
        return cls(result.point.copy(), result.value, None if told is None else told.copy())
