"""Following one well: probes around a frame that a Kalman filter keeps on the moving floor."""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.methods.protocol import Estimate, Result, Run
from asktell.methods.track_fences import fences
from asktell.models.arrays import Array, Indices
from asktell.models.clock import PAUSE
from asktell.models.moving_quadratic import MovingQuadratic
from asktell.models.qp import solve_qp

_REVIEW = 4  # readings
_BALANCE = 0.7  # a probe's cost, against the expected cost of not knowing the floor
_HASTE = 0.2  # the same, against the height above the floor
_FINEST, _WIDEST = 1e-4, 0.15  # probes, in the cube
_TRUST = 3.0  # probe sizes that the frame may move at a review
_SPEED = 0.03
_FASTEST = 0.2  # probe sizes a tick
_GATE = 6.0
_WARY = 20
_SHOCK = 3.0
_GROW = 1.5
_SHRINK = 0.7
_PAIRS = 0.7
_CENTRE = 0.1
_BOOST = 1.0
_NOISE0 = 1e-4
_UNLIKE = 0.5


@attrs.define(eq=False)
class Follower:
    """Values inside the model are (objective - zero) / unit; its offsets lie along `axes`."""

    axes: Indices
    origin: Array
    velocity: Array
    model: MovingQuadratic
    zero: float
    unit: float
    cost: float  # how far above the floor a probe is meant to lie
    spread: Array  # takes a unit vector to a probe
    inverse: Array  # of the metric, stiffened across the fences that the frame leans on
    push: Array  # of those fences
    directions: list[Array] = attrs.Factory(list)
    tickets: list[int] = attrs.Factory(list)  # open ones
    unreviewed: int = 0
    good: Array | None = None  # the last point that did not fail
    successes: int = 1000
    failures: int = 0  # since then

    @classmethod
    def at(
        cls, point: Array, axes: Indices, radius: float, zero: float, unit: float, run: Run
    ) -> Follower:
        """For a place where the objective is about `zero`, and changes by `unit` over `radius`."""
        noise = (run.noise / unit) ** 2 if run.noise else 0.1 if run.noisy else _NOISE0
        model = MovingQuadratic.vague(len(axes), radius, noise)
        model.least_noise = noise if run.noise else 1e-24
        still, each = np.zeros(len(axes)), np.eye(len(axes))
        return cls(
            axes.copy(), point.copy(), still, model, zero, unit, 0.5,
            radius * each, radius**2 * each, still.copy(),
        )  # fmt: skip

    @property
    def level(self) -> float:
        return self.zero + self.unit * self.model.level

    @property
    def noise(self) -> float:
        return self.unit * self.model.noise

    @property
    def size(self) -> float:
        """The typical length of a probe."""
        return float(np.linalg.norm(self.spread)) / math.sqrt(len(self.axes))

    @property
    def doubt(self) -> float:
        """About how far `level` may be off."""
        return self.unit * (self.cost + 2 * math.sqrt(abs(self.model.covariance[0, 0])))

    def root(self) -> Array:
        """Columns along which the curvature is 1, in the objective's unit."""
        return self.model.root / math.sqrt(self.unit)

    def shape(self) -> Array:
        """The same, scaled to a typical length of 1 and made rounder, as a guess for other wells."""
        lengths = np.linalg.norm(self.model.root, axis=0)
        rounder = np.clip(lengths / np.median(lengths), 0.5, 2.0)
        return np.asarray(self.model.root * (rounder / lengths))

    def covers(self, result: Result, run: Run) -> bool:
        """Whether a reading is near enough for the model to speak of it."""
        offset = result.point - self.origin
        if (
            len(self.axes) < run.dimension
            and (np.abs(offset * run.levels) > 0.5)[run.unordered].any()
        ):
            return False
        if result.ticket is not None and result.ticket in self.tickets:
            self.tickets.remove(result.ticket)
            return True
        return self._shortening(offset[self.axes], _TRUST) == 1

    def advance(self, ticks: float) -> None:
        self.model.advance(ticks)
        if ticks >= PAUSE:
            self.model.doubt_velocity(self.velocity)
        self.origin[self.axes] += ticks * self.velocity

    def centre(self, ticks: float) -> Array:
        """Where the floor will be."""
        point = self.origin.copy()
        point[self.axes] += ticks * self.velocity + self._aim(ticks)
        return point

    def estimate(self) -> Estimate:
        point = np.clip(self.centre(0.0), 0, 1)
        value, variance = self.model.predict((point - self.origin)[self.axes], 0.0)
        return Estimate(point, self.zero + self.unit * value, self.unit * math.sqrt(variance))

    def probe(self, run: Run) -> Array:
        ticks = 1.0 + len(run.pending)
        if not self.directions:
            self.directions = self._round(run.rng)
        point, offset = self.centre(ticks), self.spread @ self.directions.pop()
        if run.reach is not None:  # so that the opposite probe is one move away
            offset /= max(2.2 * float(np.max(np.abs(offset) / run.reach[self.axes])), 1.0)
        point[self.axes] += offset
        self.tickets.append(run.ticket)
        return point

    def observe(self, result: Result, ticks: float, run: Run) -> float:
        """Take in a reading made at `ticks` ≤ 0. Returns 0, or the surprise if it is refused."""
        surprise = 0.0
        if result.measured and not result.failed:
            offset = (result.point - self.origin)[self.axes] - ticks * self.velocity
            value = (result.objective - self.zero) / self.unit
            surprise = self.model.observe(offset, ticks, value, _GATE, _SHOCK * self.cost)
            self.good, self.failures = result.point.copy(), 0
            self.successes += 1
        elif result.failed:
            self.failures, self.successes = self.failures + 1, 0
            if self.failures % 3 == 0 and self.good is not None:
                self._retreat(self.good)
                return 0.0
        self.unreviewed += result.measured or not result.failed
        if self.unreviewed >= _REVIEW:
            self.review(run)
        return self.unit * surprise

    def move_to(self, point: Array, value: float, excess: float, alike: bool) -> None:
        """Start again about `excess` above a floor: of the same well if `alike`, or of another."""
        excess += self.noise
        self.tickets, self.good = [], point.copy()
        if not alike:
            self.model.doubt_curvature(_UNLIKE)
            self.model.doubt_velocity(self.velocity)
        self.origin, self.zero = point.copy(), value - self.unit * self.model.level
        self.model.doubt_place(excess / self.unit)
        self.cost = max(self.cost, _BALANCE * excess / self.unit)
        self.push = np.zeros(len(self.axes))
        self.spread = self._spread(self.inverse)

    def review(self, run: Run) -> None:
        """Renew the metric, move the frame onto the floor, and size the next probes."""
        model, self.unreviewed = self.model, 0
        model.review()
        inverse = model.root @ model.root.T
        normals, room = fences(self.origin, self.axes, run)
        shift, leaning = -inverse @ model.slope, normals[:0]
        self.push = np.zeros(len(self.axes))
        if (normals @ shift > room).any():
            give = 1e-9 * ((normals @ inverse) * normals).sum(axis=1)
            shift, forces = solve_qp(inverse, model.slope, normals, room, give, 0 * room)
            self.push, leaning = forces @ normals, normals[forces > 0]
            # A step back from a fence costs in proportion to its length, so it is kept short.
            stiff = leaning * forces[forces > 0, None]
            inverse = np.linalg.inv(model.metric + stiff.T @ stiff / (2 * self.cost))
        height = 0.5 * float(shift @ model.metric @ shift)
        doubt = 0.5 * float((inverse * model.slope_covariance).sum())
        wanted = _BALANCE * doubt + _HASTE * height * (self.successes > _WARY)
        self.cost = min(max(wanted, _SHRINK * self.cost), _GROW * self.cost)
        self.inverse, self.spread = inverse, self._spread(inverse)
        shift *= self._shortening(shift, _TRUST)
        boost = -_BOOST * inverse @ model.slope_rate
        velocity = self.velocity + boost * self._shortening(boost, _FASTEST)
        for normal in leaning:
            velocity -= (normal @ velocity) * normal
        velocity *= _SPEED / max(float(np.linalg.norm(velocity)), _SPEED)
        model.reframe(shift, velocity - self.velocity)
        self.origin[self.axes] += shift
        self.velocity = velocity

    def _retreat(self, point: Array) -> None:
        shift = (point - self.origin)[self.axes]
        slope = self.model.slope.copy()  # against a wall, it points straight away from it
        boost = -slope * min(float(slope @ self.velocity), 0.0) / (float(slope @ slope) or 1.0)
        self.model.reframe(shift, boost)
        self.origin[self.axes] += shift
        self.velocity, self.unreviewed = self.velocity + boost, 0
        self.push = -self.model.slope

    def _spread(self, inverse: Array) -> Array:
        squares, directions = np.linalg.eigh(inverse)
        squares = np.maximum(squares, 1e-12 * squares[-1])
        self.cost = min(
            max(self.cost, 0.5 * _FINEST**2 / squares[-1]), 0.5 * _WIDEST**2 / squares[0]
        )
        lengths = np.minimum(np.sqrt(2 * self.cost * squares), _WIDEST)
        return np.asarray((directions * lengths) @ directions.T)

    def _shortening(self, move: Array, sizes: float) -> float:
        """The factor that keeps a move within so many probe sizes."""
        in_metric = float(move @ self.model.metric @ move) / (2 * self.cost)
        squares = max(in_metric, float(move @ move) / _WIDEST**2 * _TRUST**2)
        return 1.0 if squares <= sizes**2 else sizes / math.sqrt(squares)

    def _aim(self, ticks: float) -> Array:
        aim = -self.inverse @ (self.model.slope + ticks * self.model.slope_rate + self.push)
        return aim * self._shortening(aim, 1.0)

    def _round(self, rng: np.random.Generator) -> list[Array]:
        dimension = len(self.axes)
        basis = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0].T
        basis = basis * rng.choice([-1.0, 1.0], (dimension, 1))
        if self.model.noise > _PAIRS * self.cost:
            rows = [sign * row for row in basis for sign in (1.0, -1.0)]
        else:
            last = -basis.sum(axis=0) / math.sqrt(dimension)
            others = math.sqrt(1 + 1 / dimension) * basis
            others += last * (math.sqrt(dimension + 1) - 1) / dimension
            rows = [last, *(row.copy() for row in others)]
        for _ in range(rng.binomial(len(rows), _CENTRE)):
            rows.insert(int(rng.integers(len(rows))), np.zeros(dimension))
        return rows
