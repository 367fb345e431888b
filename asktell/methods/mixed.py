"""The part of `auto` for integers, steps and choices, alone or among reals.

No one model suits such spaces, so four moves share the trials, each by its recent gains: the lowest
grid point of a quadratic, the most promising point of a Gaussian field, a change along one axis
(all in mixed_moves.py), and the local search of sqp.py, which polishes the reals and lands on the
edges of limits. All start from the best point of the current bout, and read the shared history.

A bout ends when it stops gaining. The phase says what kind it is. HOME searches around the best
point of all. HOLDING fixes one choice at another option and tunes the rest to it, since an option
cannot be judged at its rival's settings. AFRESH starts elsewhere and ignores earlier results. A
bout that beats the record becomes HOME.
"""

from __future__ import annotations

import enum
import math
from typing import ClassVar

import attrs
import numpy as np

from asktell.methods.mixed_moves import Scene, along_an_axis, by_field, by_quadratic
from asktell.methods.protocol import Method, Result, Run
from asktell.methods.sqp import Sqp, outputs_of
from asktell.models.arrays import Array, Indices, Mask
from asktell.models.lattice import Lattice
from asktell.models.mixed_field import Scales

_COARSE = 32  # a grid with more levels is polished like a real axis
_MOST_POLISHED = 100  # axes
_QUADRATIC, _FIELD, _AXIS, _POLISH = range(4)
_LEAST_SHARES = np.array([0.05, 0.05, 0.03, 0.05])
_MEMORY = 0.85  # of a move's past gains, at each of its trials
_POLISH_RADIUS, _RADIUS_AT_LIMITS = 0.05, 0.2


def _coarse(run: Run) -> Mask:
    return run.unordered | ((run.levels > 0) & (run.levels <= _COARSE))


def suits(run: Run) -> bool:
    """Whether `auto` should hand this problem over."""
    coarse = _coarse(run)
    exact = not (run.noisy or run.drift)
    return bool(exact and coarse.any() and (~coarse).sum() <= _MOST_POLISHED)


class Phase(enum.Enum):
    HOME = enum.auto()
    HOLDING = enum.auto()
    AFRESH = enum.auto()


@attrs.define(eq=False)
class Bout:
    phase: Phase
    opening: list[Array]  # points to ask first
    since: int = 0  # the first serial that it reads
    held: tuple[int, float] | None = None  # an axis and its value
    centre: Array | None = None
    idle: int = 0  # results since the last gain that mattered
    settled: int = 0  # results since the centre's coarse axes changed
    polish: Sqp | None = None
    polished: bool = False


@attrs.define(eq=False)
class Attempt:
    move: int
    bar: float  # the value to beat
    margin: float  # by this much for the gain to matter


@attrs.define(eq=False)
class MixedState:
    bout: Bout
    scales: Scales
    gains: Array  # of each move, lately
    attempts: dict[int, Attempt] = attrs.Factory(dict)  # by ticket
    holds: list[tuple[int, float]] = attrs.Factory(list)  # tried since the last new start
    bouts: int = 0
    rebuffed: bool = False  # the last answer came without a trial


def _ranked_values(run: Run) -> Array:
    """Penalised values, with no infeasible point ahead of the best feasible one."""
    history = run.history
    feasible = (history.slacks <= 0).all(axis=1)
    if not (run.limits and feasible.any()):
        return history.values
    lift = np.maximum(history.objectives[feasible].min() - history.objectives, 0.0)
    return np.where(feasible, history.values, np.nextafter(history.values + lift, np.inf))


def _best_on_grid(run: Run, values: Array, rows: Indices) -> int | None:
    """The first of these rows that could be asked: added results may lie off the grid."""
    for some in (rows[:1], rows):
        points = run.history.points[some]
        valid = (np.abs(run.snap(points) - points).max(axis=1) < 1e-9) & (values[some] < math.inf)
        if valid.any():
            return int(some[np.argmax(valid)])
    return None


def _spread_out(run: Run, first: Array, width: float) -> list[Array]:
    """A point, and a Latin hypercube of this width around it."""
    count = min(run.dimension + 1, 12)
    strata = np.argsort(run.rng.random((count, run.dimension)), axis=0)
    widths = np.where(run.unordered | (run.levels == 2), 1.0, width)
    corner = np.clip(first - widths / 2, 0, 1 - widths)
    points = corner + widths * (strata + run.rng.random(strata.shape)) / count
    return [first.copy(), *(point.copy() for point in points)]


@attrs.frozen
class Mixed(Method[MixedState]):
    name: ClassVar[str] = "mixed"

    def start(self, run: Run) -> MixedState:
        informed = run.history.succeeded.sum() > run.dimension + 1
        opening = [run.start.copy()] if informed else _spread_out(run, run.start, 0.7)
        return MixedState(Bout(Phase.HOME, opening), Scales.initial(run.unordered), np.full(4, 0.2))

    def ask(self, state: MixedState, run: Run) -> Array | None:
        bout = state.bout
        if bout.opening:
            return bout.opening.pop(0)
        scene, record = self._look(bout, run)
        if scene is None:
            bout.idle += 1
            if record is not None and bout.idle > 3 * run.dimension + len(run.pending):
                self._next_bout(state, record, run)
            point = run.rng.random(run.dimension)
            if bout.held is not None:
                point[bout.held[0]] = bout.held[1]
            return point
        assert record is not None
        self._follow(bout, scene, run)
        lag = scene.value - _ranked_values(run)[record]
        if not self._is_over(bout, run):
            for move in self._moves(state, run):
                if (point := self._make(move, state, scene, run)) is not None:
                    margin = max(0.03 * scene.gap(run.dimension), 0.03 * lag)
                    state.attempts[run.ticket] = Attempt(move, scene.value, float(margin))
                    return point
        self._next_bout(state, record, run)
        return state.bout.opening.pop(0) if state.bout.opening else along_an_axis(scene, run)

    def tell(self, state: MixedState, result: Result, run: Run) -> None:
        bout = state.bout
        state.rebuffed = not result.measured
        attempt = None if result.ticket is None else state.attempts.pop(result.ticket, None)
        if attempt is None:
            return
        if attempt.move == _POLISH and bout.polish is not None:
            bout.polish.tell(result, run)
        gain = attempt.bar - result.value if result.measured else -math.inf
        matters = gain > attempt.margin
        reward = 1.0 if matters else 0.3 * (gain > 0)
        state.gains[attempt.move] += (1 - _MEMORY) * (reward - state.gains[attempt.move])
        bout.idle = 0 if matters else bout.idle + 1
        bout.settled += 1

    def describe(self, state: MixedState, run: Run) -> str:
        return {
            Phase.HOME: "searching the steps and choices near the best point, and polishing it",
            Phase.HOLDING: "tuning the rest to another option, since the best point stopped gaining",
            Phase.AFRESH: "searching from a new start, since the best point stopped gaining",
        }[state.bout.phase]

    def models_limits(self, run: Run) -> bool:
        return True

    def _look(self, bout: Bout, run: Run) -> tuple[Scene | None, int | None]:
        """The bout's view of the history, and the row of the best result of all."""
        history, values = run.history, _ranked_values(run)
        rows = np.argsort(values, kind="stable")
        if run.drift:
            rows = rows[history.serials[rows] >= history.total - 6 * run.dimension - 10]
        record = _best_on_grid(run, values, rows)
        own = rows = rows[history.serials[rows] >= bout.since]
        if bout.held is not None:
            own = rows[np.abs(history.points[rows, bout.held[0]] - bout.held[1]) < 1e-9]
        best = _best_on_grid(run, values, own)
        if best is None:
            return None, record
        if best == record and bout.phase is not Phase.HOME:
            bout.phase, bout.since, bout.held = Phase.HOME, 0, None
        if len(own) > 2 * run.dimension + 2:
            rows = own
        lattice = Lattice(run.levels, run.unordered, run.snap)
        keys = lattice.keys(history.points[rows])
        taken, firsts = np.unique(keys, return_index=True)
        if run.pending:
            taken = np.union1d(taken, lattice.keys(np.array(run.pending)))
        rows = rows[np.sort(firsts)]
        free = np.arange(run.dimension) != (-1 if bout.held is None else bout.held[0])
        known = history.points[rows], values[rows], history.serials[rows]
        centre = run.snap(history.points[best])
        return Scene(lattice, centre, float(values[best]), free, *known, taken), record

    def _follow(self, bout: Bout, scene: Scene, run: Run) -> None:
        """Start the polish anew where another move has carried the centre away from it."""
        before, bout.centre = bout.centre, scene.centre
        if before is None or np.array_equal(before, scene.centre):
            return
        if (before != scene.centre)[_coarse(run)].any():
            bout.settled = 0
        row = np.argmin(np.abs(run.history.points - scene.centre).sum(axis=1))
        if bout.polish is not None and np.abs(bout.polish.centre - scene.centre).max() > 1e-12:
            moved = np.abs(before - scene.centre).max() > 0.5 / 64
            if moved and not (run.limits and bout.polish.promise):
                curvatures = bout.polish.curvatures
                bout.polish, bout.polished = self._polish_at(int(row), run), False
                bout.polish.curvatures = curvatures

    def _polish_at(self, row: int, run: Run) -> Sqp:
        history = run.history
        outputs = outputs_of(run, history.points[row], history.objectives[row], history.slacks[row])
        radius = _RADIUS_AT_LIMITS if run.limits else _POLISH_RADIUS
        return Sqp.at(history.points[row], outputs, radius)

    def _polishes(self, bout: Bout, run: Run) -> bool:
        return not (bout.polished or run.noisy or run.drift or _coarse(run).all())

    def _is_over(self, bout: Bout, run: Run) -> bool:
        if bout.phase is Phase.HOME:
            patience = 10 + 6 * run.dimension
            return bout.idle > patience * (10 if self._polishes(bout, run) else 1)
        return bout.idle > 6 + 2 * run.dimension

    def _moves(self, state: MixedState, run: Run) -> list[int]:
        """The moves to try in turn, until one has a point."""
        bout, shares = state.bout, state.gains + _LEAST_SHARES
        coarse = int(_coarse(run).sum())
        # Polishing is wasted while the coarse axes still change, and is all that is left after.
        shares[_POLISH] *= self._polishes(bout, run) * min((bout.settled + 1) / (coarse + 1), 3.0)
        first = _AXIS if state.rebuffed else int(run.rng.choice(4, p=shares / shares.sum()))
        return [first, _AXIS, _POLISH] if self._polishes(bout, run) else [first, _AXIS]

    def _make(self, move: int, state: MixedState, scene: Scene, run: Run) -> Array | None:
        if move == _QUADRATIC:
            return by_quadratic(scene, run)
        if move == _FIELD:
            return by_field(scene, state.scales, run)
        if move == _AXIS:
            return along_an_axis(scene, run)
        bout = state.bout
        if bout.polish is None:
            row = np.argmin(np.abs(run.history.points - scene.centre).sum(axis=1))
            bout.polish = self._polish_at(int(row), run)
        point = bout.polish.ask(attrs.evolve(run, unordered=_coarse(run)))
        bout.polished = point is None
        return point

    def _next_bout(self, state: MixedState, record: int, run: Run) -> None:
        best, ended = run.snap(run.history.points[record]), state.bout.phase
        state.attempts.clear()
        state.bouts += 1
        if (rival := self._rival(state, best, run)) is not None:
            state.holds.append(rival)
            best[rival[0]] = rival[1]
            state.bout = Bout(Phase.HOLDING, [best], held=rival)
        elif ended is not Phase.HOME and state.bouts % 3 == 0:
            state.bout = Bout(Phase.HOME, [], polished=True)
        else:
            opening = _spread_out(run, run.rng.random(run.dimension), 0.5)
            state.bout = Bout(Phase.AFRESH, opening, since=run.history.total)

    def _rival(self, state: MixedState, best: Array, run: Run) -> tuple[int, float] | None:
        """Of the options not yet held, the one with the best result so far."""
        if _coarse(run).all():
            return None
        points, values = run.history.points, _ranked_values(run)
        for row in np.argsort(values, kind="stable"):
            for axis in np.flatnonzero((run.unordered | (run.levels == 2)) & (points[row] != best)):
                if (rival := (int(axis), float(points[row, axis]))) not in state.holds:
                    return rival
        return None
