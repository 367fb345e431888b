"""A Kalman filter for a quadratic that drifts, seen from a frame that moves along with it.

At offset u from the frame's origin and τ ticks from now a reading is

    (level + slope·u) + τ (level' + slope'·u) + ½ u·Hu + noise.

That is linear in the state, and so is a change of the frame's place or velocity: the filter is
exact whatever the curvature H turns out to be. The state is [level, slope, level', slope', H].
A move of the well by e changes the slope by -He and the level by -slope·e; a drifting baseline
changes the level alone, and noise changes nothing that lasts. `Unrest` learns how much of each.

For speed a reading does only the filter's own update. The state stays at the time of the last
`settle`, which then moves it on and tunes the unrest for all readings since.
"""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices
from asktell.models.unrest import BASELINE, PLACE, READING, TREND, VELOCITY, Unrest

_MISFIT = 0.02  # of a probe's curvature term: no plant is exactly a quadratic
_GATE = 6.0  # deviations; a larger surprise is refused
_LARGEST_SURPRISE = 3.5  # deviations; a larger one counts as this
_STRAINED = 4.0  # the mean square of recent surprises, in deviations, that widens the covariance
_AGEING = 1e-5  # relative variance that the curvature gains with each reading
_WANDER = 3e-4  # the same, for the slope against a wall
_FLATTEST = 1e-6  # of the sharpest curvature
_LONGEST_UNSETTLED = 28.0  # ticks
_MOST_UNREST = np.array([1e40, 1e40, 1e40, 1e-2, 1e-4])
_CAUTION = 2.0  # variances of doubt that the metric adds to a squared curvature
_FIRST_SPEED = 0.002  # expected along each axis, for one tick


@functools.cache
def _pairs(dimension: int) -> tuple[Indices, Indices, Array]:
    """Row, column and weight in ½ u·Hu of each entry in H's upper triangle."""
    rows, columns = np.triu_indices(dimension)
    return rows, columns, np.where(rows == columns, 0.5, 1.0)


@attrs.define(eq=False)
class MovingQuadratic:
    dimension: int
    mean: Array
    covariance: Array
    unrest: Unrest
    least_noise: float  # a variance
    metric: Array  # H made positive, and no flatter than it is uncertain
    bends: Array  # its eigenvalues
    principal: Array  # and its eigenvectors
    stirring: Array  # what one tick adds to the covariance, for each level of unrest
    stir: Array  # their sum, in whole rows of the covariance
    elapsed: float = 0.0  # ticks since the last `settle`
    updates: list[Array] = attrs.Factory(list)  # since then, for the unrest
    strain: float = 1.0  # the recent mean square of surprises, in deviations
    ageing: float = 0.0  # relative variance that the curvature is yet to gain

    @classmethod
    def vague(cls, dimension: int, radius: float, noise: float, known: bool) -> MovingQuadratic:
        """For readings that vary by about 1 within `radius`, with noise of about this variance."""
        rows, columns, _ = _pairs(dimension)
        bend, moving, each = 1 / radius**2, 2 * dimension + 2, np.ones(dimension)
        mean = np.concatenate((np.zeros(moving), 0.5 * bend * (rows == columns)))
        # Noise would fill a wide prior with false differences between directions.
        bend_doubts = bend * np.where(rows == columns, 1.0, 0.3) * (0.5 if noise > 0.01 else 1.0)
        speed = _FIRST_SPEED
        doubts = np.concatenate(([10], 3 / radius * each, [0.05], speed * bend * each, bend_doubts))
        levels = np.array([noise, 1e-4, 1e-6, speed**2, (0.03 * speed) ** 2])
        model = cls(
            dimension,
            mean,
            np.diag(doubts**2),
            Unrest.of(levels, moving),
            least_noise=noise if known else 1e-24,
            metric=bend * np.eye(dimension),
            bends=bend * each,
            principal=np.eye(dimension),
            stirring=np.zeros((5, moving, moving)),
            stir=np.zeros((moving, len(mean))),
        )
        model.renew_metric()
        model.renew_stirring()
        return model

    @property
    def level(self) -> float:
        return float(self.mean[0] + self.elapsed * self.mean[self.dimension + 1])

    @property
    def slope_rate(self) -> Array:
        return self.mean[self.dimension + 2 : 2 * self.dimension + 2]

    @property
    def slope_covariance(self) -> Array:
        return self.covariance[1 : self.dimension + 1, 1 : self.dimension + 1]

    @property
    def noise(self) -> float:
        """The deviation of one reading."""
        return math.sqrt(self.unrest.levels[READING])

    def slope(self, ticks: float = 0.0) -> Array:
        return self.mean[1 : self.dimension + 1] + (self.elapsed + ticks) * self.slope_rate

    def predict(self, offset: Array) -> tuple[float, float]:
        """The true value now, and the variance of that estimate."""
        features = self._features(offset, self.elapsed)
        return float(features @ self.mean), max(float(features @ self.covariance @ features), 0.0)

    def advance(self, ticks: float) -> None:
        if self.elapsed + ticks > _LONGEST_UNSETTLED:
            self.settle()
        moving = self.covariance[: len(self.stir)]
        moving += self.stir if ticks == 1 else ticks * self.stir
        self.elapsed += ticks

    def observe(self, offset: Array, ticks: float, value: float, slack: float) -> float:
        """Take in a reading and return 0; or, beyond the gate and `slack`, return its surprise."""
        features, moving = self._features(offset, self.elapsed + ticks), 2 * self.dimension + 2
        reaction = self.covariance.dot(features)
        misfit = 0.5 * _MISFIT * float(self.metric.dot(offset).dot(offset))
        variance = float(features.dot(reaction) + self.unrest.levels[READING]) + misfit**2
        if ticks:  # a late reading knows nothing of what has happened since
            variance += abs(ticks) * float(features[:moving] @ self.stir @ features)
        if not variance > 0:  # rounding has spoilt the covariance
            self.covariance = np.diag(np.abs(self.covariance.diagonal()))
            return 0.0
        surprise, deviation = value - float(features.dot(self.mean)), math.sqrt(variance)
        if abs(surprise) > _GATE * deviation + slack:
            return surprise
        self.strain += 0.1 * (min(abs(surprise) / deviation, 5.0) ** 2 - self.strain)
        bound = _LARGEST_SURPRISE * deviation
        counted, gain = min(max(surprise, -bound), bound), reaction / variance
        update = (features[:moving], gain[:moving], (self.elapsed, counted, variance))
        self.updates.append(np.concatenate(update))
        self.mean += counted * gain
        reaction /= deviation
        self.covariance -= reaction[:, None].dot(reaction[None])
        return 0.0

    def settle(self) -> None:
        """Tune the unrest by the latest readings, and bring the state to the present."""
        unrest, half = self.unrest, self.dimension + 1
        if self.updates:
            unrest.follow(np.array(self.updates), self.stirring)
            self.ageing += _AGEING * len(self.updates)
            self.updates = []
        if self.strain > _STRAINED:  # too sure of itself for the slow tuning to mend in time
            unrest.levels *= self.strain / 2
            self.covariance *= self.strain / 2
            self.strain = 2.0
        unrest.levels = np.minimum(np.maximum(unrest.levels, 1e-40), _MOST_UNREST)
        unrest.levels[READING] = max(unrest.levels[READING], self.least_noise)
        unrest.covariance_slopes += self.elapsed * self.stirring
        change = np.eye(2 * half)
        np.fill_diagonal(change[:, half:], self.elapsed)
        unrest.transform(change)
        self.mean[:half] += self.elapsed * self.mean[half : 2 * half]
        self.covariance[:half] += self.elapsed * self.covariance[half : 2 * half]
        self.covariance[:, :half] += self.elapsed * self.covariance[:, half : 2 * half]
        self.elapsed = 0.0

    def reframe(self, shift: Array, boost: Array) -> None:
        """Move a settled frame's origin by `shift`, and add `boost` to its velocity."""
        half = self.dimension + 1
        moving = 2 * half
        rows, columns, weights = _pairs(self.dimension)
        change = np.eye(moving, len(self.mean))
        entries, by_row, by_column = np.arange(len(rows)), shift[rows], shift[columns]
        slopes, rates = change[1:half, moving:], change[half + 1 :, moving:]
        slopes[rows, entries], slopes[columns, entries] = by_column, by_row
        rates[rows, entries], rates[columns, entries] = boost[columns], boost[rows]
        change[0, 1:half] = change[half, half + 1 : moving] = shift
        change[0, moving:] = by_row * by_column * weights
        change[half, 1:half] = boost
        change[half, moving:] = shift @ rates
        self.mean[:moving] = change @ self.mean
        top = change @ self.covariance
        corner = top @ change.T
        self.covariance[:moving], self.covariance[:, :moving] = top, top.T
        self.covariance[:moving, :moving] = 0.5 * (corner + corner.T)
        self.unrest.transform(np.ascontiguousarray(change[:, :moving]))

    def doubt_place(self, excess: float) -> None:
        """Forget level and slope: the origin may lie about `excess` above the floor."""
        self.settle()
        self.covariance[0, 0] += (10 * excess) ** 2 + 100 * self.unrest.levels[READING]
        slope, doubt = self.slope(), self.slope_covariance
        doubt += 2 * excess / self.dimension * self.metric + np.outer(slope, slope)
        self.unrest.forget()

    def doubt_velocity(self, velocity: Array) -> None:
        """Allow for another velocity, of about the same size as this one."""
        self.settle()
        half, square = self.dimension + 1, float(velocity @ velocity) / self.dimension
        rates = slice(half + 1, 2 * half)
        self.covariance[half, half] += 4 * self.mean[half] ** 2
        self.covariance[rates, rates] += 2 * square * self.metric @ self.metric

    def doubt_push(self, push: Array, readings: int) -> None:
        """Let the slope against a wall wander: probes across it are too short to tune that."""
        half, length = self.dimension + 1, float(np.linalg.norm(push)) or 1.0
        rate = push * float(push @ self.slope_rate) / length**2
        rates = slice(half + 1, 2 * half)
        self.covariance[1:half, 1:half] += _WANDER * readings * np.outer(push, push)
        self.covariance[rates, rates] += 10 * _WANDER * readings * np.outer(rate, rate)

    def renew_stirring(self) -> None:
        levels, half = self.unrest.levels, self.dimension + 1
        moved = np.concatenate((self.slope()[None], self.metric))
        spread = moved @ moved.T
        spread[0, 0] += self.slope_covariance.trace()
        self.stirring[BASELINE, 0, 0] = levels[BASELINE]
        self.stirring[TREND, half, half] = levels[TREND]
        self.stirring[PLACE, :half, :half] = levels[PLACE] * spread
        self.stirring[VELOCITY, half:, half:] = levels[VELOCITY] * spread
        self.stir[:, : 2 * half] = self.stirring.sum(axis=0)

    def renew_metric(self) -> None:
        """Let the curvature age, both in shape and in size, and derive the metric from it."""
        rows, columns, weights = _pairs(self.dimension)
        moving, by_row, by_column = 2 * self.dimension + 2, self.metric[rows], self.metric[columns]
        shape = by_row[:, rows] * by_column[:, columns] + by_row[:, columns] * by_column[:, rows]
        size, doubt = self.metric[rows, columns], self.covariance[moving:, moving:]
        doubt += self.ageing * (shape / (2 * self.dimension) + size[:, None] * size)
        self.ageing = 0.0
        curvature = np.zeros_like(self.metric)
        curvature[columns, rows] = self.mean[moving:]
        bends, axes = np.linalg.eigh(curvature)
        along = 2 * weights[:, None] * axes[rows] * axes[columns]
        doubts = (along * (doubt @ along)).sum(axis=0)
        bends = np.sqrt(bends**2 + _CAUTION * np.abs(doubts))
        self.bends = np.maximum(bends, _FLATTEST * bends.max() + 1e-30)
        self.metric, self.principal = (axes * self.bends) @ axes.T, np.ascontiguousarray(axes)

    def _features(self, offset: Array, ticks: float) -> Array:
        rows, columns, weights = _pairs(self.dimension)
        squares = offset[rows] * offset[columns] * weights
        return np.concatenate(((1.0,), offset, (ticks,), ticks * offset, squares))
