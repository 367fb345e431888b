"""Gradient descent as a state machine, for the methods that nest it (Gelfand and Tsetlin 1961).

Phases: MEASURING reads the first point. PROBING finds the slopes that no `tell` brought. STEPPING
tries points down the gradient. ENDED: no step helps any more, or the first point failed. Under
noise or drift only a failure ends a descent; whoever nests it decides when it has done enough.

The partial gradient is the paper's: a few axes are drawn by their probabilities, and a step that
succeeds shifts probability to the axes that carried it.

The paper leaves these open:
- The step. The slope and one trial fix a parabola along the line. The "steepest" rule goes on to
  its lowest point. The "secant" rule takes any gain, and sizes the next step by the change in the
  gradient (Barzilai and Borwein's step), or by that parabola if gradients are partial or noisy.
- The probes are a small share of the last step, and widen where they read nothing. Under noise or
  drift they go to both sides, just far enough to stand out from two readings of the centre.
"""

from __future__ import annotations

import copy
import enum
import math

import attrs
import numpy as np

from asktell.methods.batch import Batch
from asktell.methods.probes import Probes
from asktell.methods.protocol import Result, Run
from asktell.models.arrays import Array
from asktell.models.wobble import Wobble

RULES = ("secant", "steepest")
PARTIAL = 16  # axes in a gradient, unless a setting says otherwise

_LONGEST, _SHORTEST = 0.5, 1e-11  # steps
_PROBE_SHARE = 1e-3  # of a step
_WIDEST, _NARROWEST_UNDER_DRIFT = 0.25, 1e-4  # probes
_RETRIES = (10.0, 0.01)  # the change of width after each gradient that led nowhere
_LEARNING, _UNIFORM_SHARE = 0.3, 0.2  # of the axes' probabilities
_FAR_SHORT = 4.0  # a step that should have been so many times longer is tried again
_SHY = 0.8  # a step that overshot is not cut to the exact minimum, which would start a zigzag


class Phase(enum.Enum):
    MEASURING = enum.auto()
    PROBING = enum.auto()
    STEPPING = enum.auto()
    ENDED = enum.auto()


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


@attrs.define(eq=False)
class Habits:
    """What a descent has learned of the function, and may hand to the next."""

    partial: int
    rule: str
    probabilities: Array  # of each axis to be probed
    width: float  # of probes
    rate: float = 0.0  # the step as a multiple of the gradient; 0 until known
    wobble: Wobble = attrs.Factory(Wobble)
    doubt: float = 0.0  # a smaller difference of values may be noise or drift


@attrs.define(eq=False)
class GradientDescent:
    here: Reading
    habits: Habits
    lengths: list[float]  # of the latest steps
    trial: Batch  # the first point, then each step
    slopes: Array
    phase: Phase = Phase.MEASURING
    probes: Probes | None = None
    lowest: Reading | None = None  # of the readings since the last move
    move: Array | None = None  # the last one, if it was a step
    tries: int = 0  # along this line
    setbacks: int = 0  # gradients in a row that led nowhere
    first_value: float = math.inf
    gains: list[float] = attrs.Factory(list)  # of the latest steps

    @classmethod
    def at(
        cls, point: Array, length: float, partial: int = PARTIAL, rule: str = RULES[0]
    ) -> GradientDescent:
        """A descent whose first step has this length."""
        uniform = np.full(len(point), 1 / len(point))
        habits = Habits(min(partial, len(point)), rule, uniform, _PROBE_SHARE * length)
        return cls(Reading(point.copy(), math.inf), habits, [length], Batch.of(point), 0 * uniform)

    def again(self, point: Array, length: float) -> GradientDescent:
        """A new descent on the same function, with this one's habits."""
        fresh = self.at(point, length)
        width = self.habits.width if self.habits.doubt else fresh.habits.width
        fresh.habits = attrs.evolve(copy.deepcopy(self.habits), width=width)
        return fresh

    @property
    def ended(self) -> bool:
        return self.phase is Phase.ENDED

    @property
    def size(self) -> float:
        """The longest of the latest steps, since a short one may be followed by a long one."""
        return 0.0 if self.ended else max(self.lengths)

    def is_spent(self, least_gain: float) -> bool:
        """Whether a rough descent should stop, since its steps now gain no more than this."""
        return self.ended or (len(self.gains) == self._sweep and sum(self.gains) <= least_gain)

    def ask(self, run: Run) -> Array | None:
        return (self.trial if self.probes is None else self.probes.batch).ask(run)

    def tell(self, result: Result, run: Run) -> bool:
        """Record the result, and say whether it belonged here."""
        if not (self.trial if self.probes is None else self.probes.batch).tell(result):
            return False
        self.offer(result, run)
        if self.phase is Phase.MEASURING:
            self.here, self.first_value = Reading.of(result), result.value
            self._move_on(run, counts=False)
        elif self.probes is None:
            self._judge(result, run)
        else:
            if result.gradient is not None and np.array_equal(result.point, self.here.point):
                self.here.gradient = Reading.of(result).gradient
            if self.probes.batch.complete:
                self._differentiate(self.probes, run)
        return True

    def offer(self, result: Result, run: Run) -> None:
        """A result from anywhere: the next move goes there if nothing lower turns up."""
        if result.value < (math.inf if self.lowest is None else self.lowest.value):
            self.lowest = Reading.of(result)

    @property
    def _sweep(self) -> int:
        """Steps that together stand for one along the whole gradient."""
        return math.ceil(math.sqrt(len(self.slopes) / self.habits.partial))

    def _move_on(self, run: Run, counts: bool = True) -> None:
        """End a line: stand at the lowest reading, and measure the gradient there."""
        habits, lowest, unsteady = self.habits, self.lowest, run.noisy or run.drift
        stale = run.drift and not counts
        gain = 0.0 if lowest is None or stale else self.here.value - lowest.value
        stepped = lowest is not None and (self.trial.reached[0] == lowest.point).all()
        moves = gain > (0.0 if stepped else habits.doubt)
        self.move = None
        if lowest is not None and moves:
            self.move = lowest.point - self.here.point if stepped and counts else None
            length = float(np.linalg.norm(lowest.point - self.here.point))
            self.lengths = [*self.lengths[-self._sweep :], length or self.lengths[-1]]
            self.here = lowest
        if counts:
            self.gains = [*self.gains, gain if moves else 0.0][-self._sweep :]
        if counts and not unsteady:
            self._narrow(progress=moves and self.lengths[-1] > 1.5 * habits.width)
        self.lowest, self.tries = None, 0
        stuck = self.setbacks > len(_RETRIES) * self._sweep or self.lengths[-1] < _SHORTEST
        if self.here.value == math.inf or (stuck and not unsteady):
            self.phase, self.probes = Phase.ENDED, None
        else:
            self._probe(run)

    def _narrow(self, progress: bool) -> None:
        habits = self.habits
        if progress:
            self.setbacks, habits.width = 0, min(_PROBE_SHARE * self.lengths[-1], 3 * habits.width)
        else:
            habits.width = min(habits.width * _RETRIES[self.setbacks % len(_RETRIES)], _WIDEST)
            self.setbacks += 1

    def _probe(self, run: Run) -> None:
        habits, told = self.habits, self.here.gradient
        axes = np.arange(run.dimension)
        if told is not None and not self.setbacks:  # after a setback, probes check what was told
            axes = axes[np.isnan(told) | run.unordered]
        if len(axes) > habits.partial:
            odds = habits.probabilities[axes] + _UNIFORM_SHARE / run.dimension
            axes = run.rng.choice(axes, habits.partial, replace=False, p=odds / odds.sum())
        unsteady = run.noisy or run.drift
        if unsteady and not habits.wobble.gaps:
            habits.width = min(self.lengths[-1] / 2, _WIDEST)  # until the wobble is known
        both = unsteady or self.setbacks > 0
        self.phase = Phase.PROBING
        self.probes = Probes.around(self.here.point, axes, habits.width, both, run)
        if self.probes.batch.complete:
            self._differentiate(self.probes, run)

    def _differentiate(self, probes: Probes, run: Run) -> None:
        habits, here = self.habits, self.here
        if len(probes.repeats):
            self._allow_for_wobble(probes, run)
        self.probes = None
        if here.value == math.inf:
            self._move_on(run, counts=False)
            return
        flat = len(probes.axes) > 0 and (probes.readings == here.value).all()
        if flat and habits.width < _WIDEST:
            habits.width = min(10 * habits.width, _WIDEST)
            self._probe(run)
            return
        slopes = probes.slopes(here.value, run)
        if here.gradient is not None:
            unprobed = ~(np.isin(np.arange(run.dimension), probes.axes) | run.unordered)
            slopes = np.where(unprobed, np.nan_to_num(here.gradient), slopes)
        on_a_bound = np.where(slopes > 0, here.point <= 0, here.point >= 1)
        before, self.slopes = self.slopes, np.where(on_a_bound, 0.0, slopes)
        change = self.slopes - before
        whole = habits.partial == run.dimension or (
            here.gradient is not None and not len(probes.axes)
        )
        comparable = habits.rule == "secant" and whole and not len(probes.repeats)
        if comparable and self.move is not None and (bend := float(self.move @ change)) > 0:
            habits.rate = bend / (float(change @ change) or math.inf)
        if not (norm := float(np.linalg.norm(self.slopes))):
            self._move_on(run)
            return
        length = max(habits.rate * norm, habits.width * (0.1 if len(probes.repeats) else 2))
        habits.rate = min(length if habits.rate else self.lengths[-1], _LONGEST) / norm
        self._step(run)

    def _allow_for_wobble(self, probes: Probes, run: Run) -> None:
        """Renew the centre's value, and keep the probes clear of the noise."""
        habits, (first, second) = self.habits, probes.repeats.tolist()
        habits.wobble.add(first, second)
        habits.doubt = habits.wobble.doubt(run.noise)
        self.here.value = min(first, second) if math.isinf(first + second) else (first + second) / 2
        rises = np.abs(probes.readings[np.isfinite(probes.readings)] - self.here.value)
        if len(rises):
            signal, needed = float(rises.mean()), habits.doubt
            change = min(max(math.sqrt(needed / signal), 0.5), 3.0) if signal else 3.0
            habits.width = min(max(habits.width * change, _NARROWEST_UNDER_DRIFT), _WIDEST)

    def _step(self, run: Run) -> None:
        self.phase, self.tries = Phase.STEPPING, self.tries + 1
        self.trial = Batch.of(run.snap(self.here.point - self.habits.rate * self.slopes))

    def _judge(self, result: Result, run: Run) -> None:
        """Fit the parabola along the line, and decide whether to try again on it."""
        habits, gain = self.habits, self.here.value - result.value
        promised = float(self.slopes @ (self.here.point - result.point))
        length = habits.rate * float(np.linalg.norm(self.slopes))
        drowned = max(promised, -gain) < habits.doubt
        if result.failed:
            stretch = 0.3
        elif drowned or promised <= 0:
            stretch = 3.0 if gain >= 0 else 0.5
        else:
            stretch = max(promised / max(2 * (promised - gain), 0.01 * promised), 0.03)
        stretch = min(stretch, _LONGEST / length)
        habits.rate *= stretch
        gained = self.lowest is not None and self.lowest.value < self.here.value - promised / 1e4
        if gain > 0:
            near_enough = 0.9 < stretch < 1.1 if habits.rule == "steepest" else stretch < _FAR_SHORT
            done = near_enough or self.tries > 2
            self._reward_axes()
        else:
            done = stretch * length < habits.width or stretch >= 1 or (gained and self.tries > 1)
        if done or drowned or ((run.noisy or run.drift) and self.tries > 2):
            self._move_on(run)
        else:
            if habits.rule == "secant" and stretch < 1:
                habits.rate *= _SHY
            self._step(run)

    def _reward_axes(self) -> None:
        """Share out the probability of the axes that moved by their part in the step."""
        probabilities, parts = self.habits.probabilities, np.abs(self.slopes)
        if self.habits.partial < len(parts):
            moved = parts > 0
            earned = probabilities[moved].sum() * parts[moved] / parts.sum()
            probabilities[moved] += _LEARNING * (earned - probabilities[moved])
