"""Evaluations to reach a target, their median over seeds, and Markdown tables."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING

import attrs

if TYPE_CHECKING:
    import asktell as at
    from asktell.models.arrays import Array


def evaluations_to(
    target: float, function: Callable[[Array], float], optimizer: at.Optimizer
) -> float:
    """Ask and tell until a value is at most `target`; inf if the budget ends first."""
    spent = 0
    while not optimizer.done:
        trial = optimizer.ask()
        value = function(trial.x)
        optimizer.tell(trial, value)
        spent += 1
        if value <= target:
            return spent
    return math.inf


@attrs.frozen
class Summary:
    """Costs over seeds. A miss counts as infinite, so a median needs more than half to succeed."""

    median: float
    successes: int
    runs: int

    @classmethod
    def of(cls, costs: Iterable[float]) -> Summary:
        listed = list(costs)
        return cls(statistics.median(listed), sum(map(math.isfinite, listed)), len(listed))

    @property
    def cells(self) -> tuple[str, str]:
        """The median and the success rate, as text."""
        median = f"{math.ceil(self.median):,}" if math.isfinite(self.median) else "missed"
        return median, f"{self.successes}/{self.runs}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table whose columns also line up as plain text."""
    lines = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    for line in lines:
        cells = (cell.ljust(width) for cell, width in zip(line, widths, strict=True))
        print("| " + " | ".join(cells) + " |", flush=True)
