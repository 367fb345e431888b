"""One descent on the model of surrogate.py, in a trust region whose shape is learned.

The region is the unit ball of a frame. After each step the frame bends a little towards the one in
which the model's curvature is round, so a narrow valley becomes a bowl. A step that gains much of
what was promised widens it, and a poor one narrows it.

Phases: OPENING moves along each axis once. STEPPING goes where the model is lowest. MENDING follows
a poor step, and first probes a direction that no near point covers. CONVERGED is the end.

While steps are pending it tries a longer one, and then probes around where they lead. Under noise
or drift it reads the centre again now and then, and keeps the region from closing.
"""

from __future__ import annotations

import enum
import math

import attrs
import numpy as np

from asktell.methods.protocol import Result, Run
from asktell.methods.reading import Reading
from asktell.models import surrogate
from asktell.models.arrays import Array
from asktell.models.frame import Frame
from asktell.models.surrogate import Neighbours, Prior, Surrogate
from asktell.models.trust_step import Walls, best_step

_PRIOR = Prior(
    np.array([0.14, 2.0, 50.0, 2e-4, 4e-4, 6e-4, 6e-6, 7e-6, 2e-4]),
    500.0,
    (0.25, 0.25),
    (0.05, 0.02),
)
_OPTIMISM = 0.8  # a smaller region is presumed smoother, by this power of its size
_POOR, _GOOD = 0.19, 0.64  # shares of the promised gain
_GROWTH, _MILD_GROWTH, _FOLLOWING = 2.4, 1.3, 0.56  # next radius: in lengths of the step; at least
_SHRINKING = 0.43  # over the dimension, since one poor step speaks of one direction only
_BENDING = 1.0
_ALONG_STEP = 0.09
_UNCOVERED, _PROBE = 0.26, 1.3
_DITHER, _MOST_DITHER = 0.17, 0.1
_SMALLEST, _SMALLEST_UNSTEADY = 1e-9, 0.04


class Phase(enum.Enum):
    OPENING = enum.auto()
    STEPPING = enum.auto()
    MENDING = enum.auto()
    CONVERGED = enum.auto()


@attrs.define(eq=False)
class Promise:
    """What the model said of a step."""

    origin: Array
    before: float
    gain: float
    length: float  # in radii
    radius: float


@attrs.define(eq=False)
class TrustRegion:
    here: Reading  # the best point; its value is inf until measured
    frame: Frame
    weights: Array
    phase: Phase = Phase.OPENING
    asked: int = 0
    open: dict[int, Promise | None] = attrs.Factory(dict)
    promised: float = math.inf  # the gain that the model last saw
    level: bool = False  # whether a point next to the best has the same value
    recheck: int | None = None  # the ticket that reads the centre again
    read_at: float = 0.0  # under drift: the serial of the centre's reading
    trend: float = 0.0  # and the change of value from one result to the next

    @classmethod
    def at(cls, here: Reading, frame: Frame) -> TrustRegion:
        return cls(here, frame, _PRIOR.weights.copy())

    @property
    def roughness(self) -> float:
        """The model's weight on all that is not smooth; about 1e-3 at the start."""
        return float(self.weights[[surrogate.ROUGH, surrogate.NOISE, surrogate.BY_VALUE]].sum())

    def ask(self, run: Run) -> Array | None:
        """The next point; None once converged."""
        point = None
        if self.phase is Phase.OPENING:
            point = self._opening(run)
        elif (
            (run.noisy or run.drift)
            and self.recheck is None
            and not self.asked % (run.dimension + 2)
        ):
            point, self.recheck = self.here.point.copy(), run.ticket
        if point is None and self.phase is not Phase.CONVERGED:
            point = self._modelled(run)
        if point is None:
            self.phase = Phase.CONVERGED
            return None
        self.asked += 1
        self.open.setdefault(run.ticket, None)
        return np.clip(point, 0.0, 1.0)

    def tell(self, result: Result, run: Run) -> bool:
        """Take in the result, and say whether it belonged here."""
        if result.ticket not in self.open:
            return False
        if (promise := self.open.pop(result.ticket)) is not None:
            self._judge(promise, result, run)
        if result.ticket == self.recheck:
            self.recheck = None
            if result.measured and not result.failed:
                self._reread(result, run)
        if result.gradient is not None:
            self._learn_from_gradient(Reading.of(result))
        self.offer(result, run)
        return True

    def offer(self, result: Result, run: Run) -> None:
        if result.value < self._value_now(run):
            self.here, self.read_at = Reading.of(result), run.history.total - 1.0

    def _value_now(self, run: Run) -> float:
        return self.here.value + self.trend * (run.history.total - 1 - self.read_at)

    def _reread(self, result: Result, run: Run) -> None:
        if np.abs(result.point - self.here.point).max() > 1e-3:
            return
        age, surprise = run.history.total - 1 - self.read_at, result.value - self._value_now(run)
        self.here.value = result.value - (0.0 if run.drift else 0.3 * surprise)
        self.trend += 0.5 * surprise / max(age, run.dimension + 2) * run.drift
        self.read_at = run.history.total - 1.0

    def _opening(self, run: Run) -> Array | None:
        """The start and its neighbours along the axes; on both sides while they are pending."""
        dimension, point, gradient = run.dimension, self.here.point.copy(), self.here.gradient
        unread = self.here.value == math.inf
        if unread and not self.open and self.asked:
            if self.asked > 2 * dimension:
                self.phase = Phase.CONVERGED
                return None
        elif unread and not self.asked:
            return point
        self.asked = max(self.asked, 1)
        slope_known = gradient is not None and not np.isnan(gradient).any()
        enough = slope_known or np.count_nonzero(run.history.succeeded) > dimension
        if not unread and (enough or (self.asked > dimension and not self.open)):
            self.phase = Phase.STEPPING
            return None
        side, axis = divmod(self.asked - 1, dimension)
        if side > 1:
            return point + self.frame.forward @ run.rng.standard_normal(dimension) / dimension**0.5
        move = math.copysign(self.frame.size, 0.5 - point[axis] + 1e-9) * (-1) ** side
        point[axis] += move if 0 <= point[axis] + move <= 1 else -move / 2
        return point

    def _modelled(self, run: Run) -> Array | None:
        history, frame, centre = run.history, self.frame, self.here.point
        if run.noisy or run.drift:
            frame.keep_open(_SMALLEST_UNSTEADY)
        if frame.size < _SMALLEST:
            return None
        points, values = history.points, history.values
        if run.drift:
            recent = slice(-surrogate.points_wanted(run.dimension), None)
            ages = self.read_at - history.serials[recent]
            points, values = points[recent], values[recent] + self.trend * ages
        near = Neighbours.of(points, values, centre, self.here.value, frame.inverse)
        model = surrogate.fit(
            near, frame.forward, frame.curvature, self.weights, _PRIOR.slope, self.here.gradient
        )
        if model is None:
            return self._across_plateau(run)
        self.weights, frame.curvature = (
            _PRIOR.moved(self.weights, model.evidence),
            model.unit * model.curvature,
        )
        self.level = bool((near.rises[:3] == 0).any())
        failures = (points[values == math.inf] - centre) @ frame.inverse.T
        walls = Walls.around(centre, frame.forward, failures)
        step, value = best_step(model, walls, 1.0, rounds=2)
        self.promised = max(-value * model.unit, 0.0)
        if (
            self.open
            and value < 0
            and (beside := self._beside_pending(run, near, model, walls, step)) is not None
        ):
            return centre + frame.forward @ beside
        if self.phase is Phase.MENDING or value >= 0:
            self.phase = Phase.STEPPING
            coverage, direction = _least_covered(near.steps)
            doubt = model.slope_covariance.trace()
            if value >= 0 or (coverage < _UNCOVERED and doubt > 0.055 * value**2):
                point = centre + frame.forward @ _better_side(model, walls, 0.0, _PROBE * direction)
                shrinking = self._shrinking(run)
                self._scale(0.7 * shrinking if value >= 0 else shrinking**0.18)
                return point
        step, value = _dithered(model, walls, step, value)
        point = centre + frame.forward @ step
        self._promise(run, step, -value * model.unit)
        floor = 0.26 * math.sqrt(model.slope @ model.slope) + 0.1 * math.sqrt(
            self.weights[surrogate.CURVATURE]
        )
        frame.round_off(floor * model.unit, _BENDING / run.dimension**0.43)
        return point

    def _promise(self, run: Run, step: Array, gain: float) -> None:
        self.open[run.ticket] = Promise(
            self.here.point.copy(),
            self._value_now(run),
            gain,
            math.sqrt(step @ step),
            self.frame.radius,
        )

    def _across_plateau(self, run: Run) -> Array | None:
        """No near point differs from the centre, or none has a value: a few tries at random."""
        if self.asked > 3 * run.dimension + 6 and not self.open:
            return None
        self.level = True
        return np.asarray(
            self.here.point + self.frame.forward @ run.rng.standard_normal(run.dimension)
        )

    def _beside_pending(
        self, run: Run, near: Neighbours, model: Surrogate, walls: Walls, step: Array
    ) -> Array | None:
        """None if no pending trial is already making this step."""
        if not run.pending:
            return None
        pending = (np.array(run.pending) - self.here.point) @ self.frame.inverse.T

        def is_new(step: Array) -> bool:
            return bool(np.linalg.norm(pending - step, axis=1).min() > _NEW * np.linalg.norm(step))

        if is_new(step):
            return None
        length = math.sqrt(step @ step)
        if length > 0.9:
            longer, value = best_step(model, walls, _LONGER, rounds=2)
            if is_new(longer) and value < 0:
                self._promise(run, longer, -value * model.unit)
                return longer
        reach = max(_BESIDE * length, _LEAST_BESIDE)
        others = (np.vstack([near.steps, pending, np.zeros(len(step))]) - step) / reach
        direction = (
            _least_covered(others)[1]
            + _SCATTER * run.rng.standard_normal(len(step)) / len(step) ** 0.5
        )
        return _better_side(model, walls, step, reach * direction)

    def _shrinking(self, run: Run) -> float:
        return math.exp(-_SHRINKING / run.dimension**0.87)

    def _judge(self, promise: Promise, result: Result, run: Run) -> None:
        share = (promise.before - result.value) / max(promise.gain, 1e-300)
        poor = share < _POOR
        if poor:
            factor = self._shrinking(run) * min(max(1.67 * promise.length, 0.73), 1.0)
            factor *= 1.0 if result.measured else 0.7  # the grid, or failures, are in the way
            factor = min(factor * promise.radius / self.frame.radius, 1.0)
            factor = max(factor, 0.3)
        else:
            factor = max((_GROWTH if share > _GOOD else _MILD_GROWTH) * promise.length, _FOLLOWING)
            factor *= promise.radius / self.frame.radius
        if self.phase is not Phase.CONVERGED:
            self.phase = Phase.MENDING if poor else Phase.STEPPING
        stretch = math.exp((-1 if poor else 1) * _ALONG_STEP * min(promise.length, 1.0))
        self.frame.stretch(result.point - promise.origin, stretch)
        self._scale(factor)

    def _scale(self, factor: float) -> None:
        self.weights[surrogate.CUBIC :] *= self.frame.scale(factor) ** _OPTIMISM

    def _learn_from_gradient(self, reading: Reading) -> None:
        if reading.gradient is not None and self.here.gradient is not None:
            change = reading.gradient - self.here.gradient
            if not np.isnan(change).any():
                self.frame.match_secant(reading.point - self.here.point, change)


_NEW, _LONGER, _BESIDE, _LEAST_BESIDE, _SCATTER = 0.3, 2.5, 0.5, 0.1, 0.3


def _least_covered(steps: Array) -> tuple[float, Array]:
    """The direction in which near points say least about the slope, and how much they say."""
    weights = (1 + (steps * steps).sum(axis=1)) ** -2.2
    coverages, directions = np.linalg.eigh((steps.T * weights) @ steps)
    return float(coverages[0]), directions[:, 0]


def _better_side(model: Surrogate, walls: Walls, base: Array | float, offset: Array) -> Array:
    """Of base ± offset, the one that breaks no wall, or else the lower."""
    sides = base + np.array([offset, -offset])
    overshoots = walls.overshoots(sides) / math.sqrt(offset @ offset + 1e-300)
    if abs(overshoots[0] - overshoots[1]) > 0.3:
        return np.asarray(sides[np.argmin(overshoots)])
    return np.asarray(sides[np.argmin(model.values(sides))])


def _dithered(model: Surrogate, walls: Walls, step: Array, value: float) -> tuple[Array, float]:
    """Lean towards the least known slope, so that steps along one line keep the model informed."""
    variances, directions = np.linalg.eigh(model.slope_covariance)
    direction, square = directions[:, -1], step @ step
    bend = (
        abs(direction @ model.curvature @ direction)
        + abs(step @ (model.slope + model.curvature @ step)) / square
    )
    amount = min(
        _DITHER * math.sqrt(max(variances[-1], 0.0)) / (bend + 1e-300), _MOST_DITHER * square**0.5
    )
    offset = amount * (direction - step * (step @ direction) / square)
    sides = step + np.array([offset, -offset])
    values = np.where(walls.overshoots(sides) > 1e-9, math.inf, model.values(sides))
    side = int(np.argmin(values))
    return (sides[side], float(values[side])) if values[side] < 0.3 * value else (step, value)
