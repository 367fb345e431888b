"""The part of `auto` for measured limits and regions."""

from __future__ import annotations

import enum
from typing import ClassVar

import attrs
import numpy as np

from asktell.methods.constrained_descent import FIRST_RADIUS, Descent, far_point
from asktell.methods.protocol import Method, Result, Run
from asktell.methods.ranking import record_row
from asktell.methods.sqp import outputs_of
from asktell.models.arrays import Array

_REMEMBERED = 100  # starts, and minima


class Phase(enum.Enum):
    OPENING = enum.auto()
    DESCENDING = enum.auto()


@attrs.define(eq=False)
class ConstrainedState:
    starts: list[Array]  # of descents; the last is the current one's
    phase: Phase = Phase.OPENING
    descent: Descent | None = None
    openers: list[int] = attrs.Factory(list)  # tickets
    opener_failed: bool = False
    minima: list[Array] = attrs.Factory(list)  # where descents have ended
    news: list[Array] = attrs.Factory(list)  # results it did not ask for, since the last ask


@attrs.frozen
class Constrained(Method[ConstrainedState]):
    name: ClassVar[str] = "constrained"

    def start(self, run: Run) -> ConstrainedState:
        return ConstrainedState([run.start.copy()])

    def ask(self, state: ConstrainedState, run: Run) -> Array | None:
        self._adopt_news(state, run)
        if state.descent is not None:
            if (point := state.descent.ask(run)) is not None:
                return point
            state.minima = [*state.minima[-_REMEMBERED:], state.descent.search.centre.copy()]
            self._open(state, run)
        return self._opener(state, run)

    def tell(self, state: ConstrainedState, result: Result, run: Run) -> None:
        if result.ticket is None:
            state.news.append(result.point.copy())
        elif state.descent is not None:
            state.descent.tell(result, state.minima, run)
        elif result.ticket in state.openers and result.failed:
            state.opener_failed = True
        elif result.ticket in state.openers:
            outputs = outputs_of(run, result.point, result.objective, result.slacks)
            self._descend(state, Descent.at(result.point, outputs, FIRST_RADIUS))

    def describe(self, state: ConstrainedState, run: Run) -> str:
        return "descending on models of the objective and its limits"

    def models_limits(self, run: Run) -> bool:
        return True

    def _adopt_news(self, state: ConstrainedState, run: Run) -> None:
        """An added or late result that holds the record gets a descent."""
        news, state.news = state.news, []
        row = record_row(run) if news else None
        if row is not None and (np.array(news) == run.history.points[row]).all(axis=1).any():
            self._descend(state, Descent.at_row(run, row))

    def _descend(self, state: ConstrainedState, descent: Descent) -> None:
        state.phase, state.descent, state.openers = Phase.DESCENDING, descent, []

    def _open(self, state: ConstrainedState, run: Run) -> None:
        state.phase, state.descent, state.opener_failed = Phase.OPENING, None, False
        state.starts = [*state.starts[-_REMEMBERED:], far_point(run, state.starts + state.minima)]

    def _opener(self, state: ConstrainedState, run: Run) -> Array:
        """The start; while it is pending, the probes that its first model will need."""
        count, point = len(state.openers), state.starts[-1].copy()
        state.openers = [*state.openers[-_REMEMBERED:], run.ticket]
        if state.opener_failed or count > 2 * run.dimension:
            return run.rng.random(run.dimension)
        if count:
            side, axis = divmod(count - 1, run.dimension)
            point[axis] += (-1) ** side * np.copysign(0.6 * FIRST_RADIUS, 0.5 - point[axis])
        return point
