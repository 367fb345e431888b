"""How much a reading changes by itself, through noise or drift."""

from __future__ import annotations

import math
import statistics

import attrs

_REMEMBERED = 9
_MEDIAN_GAP = 0.954  # between two readings with Gaussian noise, in standard deviations
_CLEAR = 2.5


@attrs.define(eq=False)
class Wobble:
    """Taken from the median gap between repeated readings, so that one jump does not count."""

    gaps: list[float] = attrs.Factory(list)

    def add(self, first: float, second: float) -> None:
        """Two readings at one point."""
        if math.isfinite(first) and math.isfinite(second):
            self.gaps = [*self.gaps[1 - _REMEMBERED :], abs(float(first - second))]

    def doubt(self, stated_noise: float | None) -> float:
        """The change in value below which a reading says little about the function."""
        measured = statistics.median(self.gaps) / _MEDIAN_GAP if self.gaps else 0.0
        return _CLEAR * max(measured, stated_noise or 0.0)
