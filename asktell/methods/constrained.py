"""The part of `auto` for measured limits and regions: local searches, restarted.

Phases: OPENING looks for a point to start from; DESCENDING runs the local search of sqp.py.
"""

from __future__ import annotations

import enum
from typing import ClassVar

import attrs

from asktell.methods.protocol import Method, Result, Run
from asktell.methods.sqp import Sqp, outputs_of
from asktell.models.arrays import Array

_FIRST_RADIUS = 0.25


class Phase(enum.Enum):
    OPENING = enum.auto()
    DESCENDING = enum.auto()


@attrs.define(eq=False)
class ConstrainedState:
    start: Array | None
    phase: Phase = Phase.OPENING
    local: Sqp | None = None
    openers: list[int] = attrs.Factory(list)
    spent: int = 0


@attrs.frozen
class Constrained(Method[ConstrainedState]):
    name: ClassVar[str] = "constrained"

    def start(self, run: Run) -> ConstrainedState:
        return ConstrainedState(run.start.copy())

    def ask(self, state: ConstrainedState, run: Run) -> Array | None:
        if state.local is not None:
            point = state.local.ask(run)
            if point is not None:
                return point
            state.local = None
        state.openers.append(run.ticket)
        point, state.start = state.start, None
        return run.rng.random(run.dimension) if point is None else point

    def tell(self, state: ConstrainedState, result: Result, run: Run) -> None:
        if state.local is not None:
            state.local.tell(result, run)
        elif result.ticket in state.openers and not result.failed:
            state.openers.clear()
            outputs = outputs_of(run, result.point, result.objective, result.slacks)
            state.local = Sqp.at(result.point, outputs, _FIRST_RADIUS)

    def models_limits(self, run: Run) -> bool:
        return True
