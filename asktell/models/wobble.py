"""How much a reading changes by itself, through noise or drift."""

from __future__ import annotations

import math

CLEAR = 2.5  # times the wobble: a smaller change says little about the function

_MEMORY = 0.7


def updated_wobble(wobble: float | None, first: float, second: float) -> float | None:
    """A running standard deviation, after two more readings at one point."""
    if not (math.isfinite(first) and math.isfinite(second)):
        return wobble
    fresh = abs(first - second) * math.sqrt(math.pi) / 2  # unbiased for Gaussian noise
    return fresh if wobble is None else _MEMORY * wobble + (1 - _MEMORY) * fresh
