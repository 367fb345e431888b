"""A Kalman filter for a quadratic that drifts, seen from a frame that moves along with it.

At offset u from the frame's origin and τ ticks from now a reading is

    (level + slope·u) + τ (level' + slope'·u) + ½ u·Hu + noise.

That is linear in the state, and so is a change of the frame's place or velocity: the filter is
exact whatever the curvature H turns out to be. The state is [level, slope, level', slope', H].
A move of the well by e changes the slope by -He and the level by -slope·e; a drifting baseline
changes the level alone, and noise changes nothing that lasts. `Unrest` learns how much of each.
"""

from __future__ import annotations

import functools
import math

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices
from asktell.models.unrest import BASELINE, PLACE, READING, TREND, VELOCITY, Unrest

FULL_CURVATURE = 20  # dimensions; above, H is diagonal
_MISFIT = 0.02  # of a probe's curvature term: no plant is exactly a quadratic
_LARGEST_SURPRISE = 3.5  # deviations; a larger one counts as this
_AGEING = 1e-5  # relative variance that the curvature gains with each reading
_EARLY_AGEING = 0.0
_BEND_LENGTH = 0.5  # a move of this length may change the curvature by its own size
_CAUTION = 1.0
_STRAIN_RATE = 0.1
_STRAINED = 4.0
_FLATTEST = 1e-6


@functools.cache
def _pairs(dimension: int) -> tuple[Indices, Indices, Array]:
    """Row, column and weight in ½ u·Hu of each entry of H that is kept."""
    rows = columns = np.arange(dimension)
    if dimension <= FULL_CURVATURE:
        rows, columns = np.triu_indices(dimension)
    return rows, columns, np.where(rows == columns, 0.5, 1.0)


@attrs.define(eq=False)
class MovingQuadratic:
    dimension: int
    mean: Array
    covariance: Array
    unrest: Unrest
    metric: Array  # H made positive, and no flatter than it is uncertain
    root: Array  # root @ root.T is the inverse of the metric
    stirring: Array  # what one tick adds to the covariance, for each level of unrest
    least_noise: float = 0.0  # a variance
    strain: float = 1.0  # the recent mean square of surprises, in deviations
    travelled: float = 0.0  # squared moves of the frame since the last review

    @classmethod
    def vague(cls, dimension: int, radius: float, noise: float) -> MovingQuadratic:
        """For readings that vary by about 1 within `radius`, with a noise variance to start from."""
        rows, columns, _ = _pairs(dimension)
        bend, moving, each = 1 / radius**2, 2 * dimension + 2, np.ones(dimension)
        mean = np.concatenate((np.zeros(moving), 0.5 * bend * (rows == columns)))
        speed = 0.01 * radius
        deviations = np.concatenate(
            (
                [10.0],
                3 / radius * each,
                [0.05],
                speed * bend * each,
                bend * np.where(rows == columns, 1.0, 0.3),
            )
        )
        levels = np.array([noise, 1e-4, 1e-6, speed**2, (0.03 * speed) ** 2])
        model = cls(
            dimension,
            mean,
            np.diag(deviations**2),
            Unrest.of(levels, moving),
            bend * np.eye(dimension),
            radius * np.eye(dimension),
            np.zeros((5, moving, moving)),
        )
        model.review()
        return model

    @property
    def level(self) -> float:
        return float(self.mean[0])

    @property
    def slope(self) -> Array:
        return self.mean[1 : self.dimension + 1]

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

    def curvature(self) -> Array:
        rows, columns, _ = _pairs(self.dimension)
        matrix = np.zeros((self.dimension, self.dimension))
        matrix[rows, columns] = matrix[columns, rows] = self.mean[2 * self.dimension + 2 :]
        return matrix

    def features(self, offset: Array, ticks: float) -> Array:
        rows, columns, weights = _pairs(self.dimension)
        squares = offset[rows] * offset[columns] * weights
        return np.concatenate(((1.0,), offset, (ticks,), ticks * offset, squares))

    def predict(self, offset: Array, ticks: float) -> tuple[float, float]:
        """The true value and the variance of that estimate."""
        features = self.features(offset, ticks)
        return float(features @ self.mean), max(float(features @ self.covariance @ features), 0.0)

    def advance(self, ticks: float) -> None:
        half, unrest = self.dimension + 1, self.unrest
        moving = 2 * half
        added = self.stirring * ticks
        self.covariance[:moving, :moving] += added.sum(axis=0)
        unrest.covariance_slopes += added
        for mean in (self.mean, unrest.mean_slopes):
            mean[..., :half] += ticks * mean[..., half:moving]
        for covariance in (self.covariance, unrest.covariance_slopes):
            covariance[..., :half, :] += ticks * covariance[..., half:moving, :]
            covariance[..., :half] += ticks * covariance[..., half:moving]

    def observe(
        self, offset: Array, ticks: float, value: float, gate: float, slack: float
    ) -> float:
        """Take in a reading and return 0; or, beyond `gate` deviations and `slack`, its surprise."""
        features, moving = self.features(offset, ticks), 2 * self.dimension + 2
        reaction = self.covariance @ features
        bowl = 0.5 * float(offset @ self.metric @ offset)
        variance = float(features @ reaction + self.unrest.levels[READING]) + (_MISFIT * bowl) ** 2
        if ticks:  # a late reading knows nothing of what has happened since
            then = features[:moving]
            variance += abs(ticks) * float(then @ self.stirring.sum(axis=0) @ then)
        if not variance > 0:  # rounding has spoilt the covariance
            self.covariance = np.diag(np.abs(self.covariance.diagonal()))
            return 0.0
        surprise, deviation = value - float(features @ self.mean), math.sqrt(variance)
        if abs(surprise) > gate * deviation + slack:
            return surprise
        bound = _LARGEST_SURPRISE * deviation
        self.strain += _STRAIN_RATE * (min(surprise**2 / variance, 25.0) - self.strain)
        counted, gain = min(max(surprise, -bound), bound), reaction / variance
        self.unrest.observe(features[:moving], gain[:moving], counted, variance)
        self.mean += counted * gain
        reaction /= deviation
        self.covariance -= reaction[:, None] * reaction
        return 0.0

    def reframe(self, shift: Array, boost: Array, stretch: float = 1.0) -> None:
        """Move the origin by `shift`, add `boost` to its velocity, and stretch the tick."""
        half = self.dimension + 1
        moving = 2 * half
        rows, columns, weights = _pairs(self.dimension)
        entries = np.arange(moving, len(self.mean))
        change = np.eye(moving, len(self.mean))
        change[1 + rows, entries], change[1 + columns, entries] = shift[columns], shift[rows]
        change[half + 1 + rows, entries] = boost[columns]
        change[half + 1 + columns, entries] = boost[rows]
        change[0, 1:half] = change[half, half + 1 : moving] = shift
        change[0, moving:] = shift[rows] * shift[columns] * weights
        change[half, 1:half] = boost
        change[half, moving:] = shift @ change[half + 1 :, moving:]
        change[half:] *= stretch
        self.mean[:moving] = change @ self.mean
        top = change @ self.covariance
        corner = top @ change.T
        self.covariance[:moving], self.covariance[:, :moving] = top, top.T
        self.covariance[:moving, :moving] = 0.5 * (corner + corner.T)
        self.unrest.transform(np.ascontiguousarray(change[:, :moving]))
        self.travelled += float(shift @ shift)

    def doubt_curvature(self, variance: float) -> None:
        """Allow for a change of H by this relative variance, both in shape and in size."""
        rows, columns, _ = _pairs(self.dimension)
        moving, by_row, by_column = 2 * self.dimension + 2, self.metric[rows], self.metric[columns]
        shape = by_row[:, rows] * by_column[:, columns] + by_row[:, columns] * by_column[:, rows]
        size = self.metric[rows, columns]
        added = shape / (2 * self.dimension) + size[:, None] * size
        self.covariance[moving:, moving:] += variance * added

    def doubt_place(self, excess: float) -> None:
        """Forget level and slope: the origin may lie about `excess` above the floor."""
        half = self.dimension + 1
        self.covariance[0, 0] += (10 * excess) ** 2 + 100 * self.unrest.levels[READING]
        self.covariance[1:half, 1:half] += 2 * excess / self.dimension * self.metric
        self.covariance[1:half, 1:half] += np.outer(self.slope, self.slope)
        self.unrest.forget()

    def doubt_velocity(self, velocity: Array) -> None:
        """Allow for another velocity, of about the same size as this one."""
        half = self.dimension + 1
        rates = slice(half + 1, 2 * half)
        self.covariance[half, half] += 4 * self.mean[half] ** 2
        self.covariance[rates, rates] += (
            2 * (velocity @ velocity) / self.dimension * self.metric @ self.metric
        )

    def review(self) -> None:
        """The slower work: tune the unrest, age the curvature, and renew the metric."""
        unrest, half = self.unrest, self.dimension + 1
        ageing = _AGEING + _EARLY_AGEING / (1 + unrest.readings / len(self.mean) / 2) ** 2
        self.doubt_curvature(ageing * len(unrest.terms) + self.travelled / _BEND_LENGTH**2)
        self.travelled = 0.0
        unrest.review()
        if self.strain > _STRAINED:  # too sure of itself for the slow tuning to mend in time
            unrest.levels *= self.strain / 2
            self.covariance *= self.strain / 2
            self.strain = 2.0
        unrest.levels[READING] = max(unrest.levels[READING], self.least_noise)
        np.clip(unrest.levels, 1e-40, [1e40, 1e40, 1e40, 1e-2, 1e-4], out=unrest.levels)
        self._renew_metric()
        moved = np.vstack((self.slope, self.metric))
        spread = moved @ moved.T
        spread[0, 0] += self.slope_covariance.trace()
        self.stirring[BASELINE, 0, 0] = unrest.levels[BASELINE]
        self.stirring[TREND, half, half] = unrest.levels[TREND]
        self.stirring[PLACE, :half, :half] = unrest.levels[PLACE] * spread
        self.stirring[VELOCITY, half:, half:] = unrest.levels[VELOCITY] * spread

    def _renew_metric(self) -> None:
        moving = 2 * self.dimension + 2
        doubt = self.covariance[moving:, moving:]
        if self.dimension > FULL_CURVATURE:
            bends, axes, doubts = self.mean[moving:], np.eye(self.dimension), doubt.diagonal()
        else:
            rows, columns, weights = _pairs(self.dimension)
            bends, axes = np.linalg.eigh(self.curvature())
            along = 2 * weights[:, None] * axes[rows] * axes[columns]
            doubts = (along * (doubt @ along)).sum(axis=0)
        bends = np.sqrt(bends**2 + _CAUTION * np.abs(doubts))
        bends = np.maximum(bends, _FLATTEST * bends.max() + 1e-30)
        self.metric, self.root = (axes * bends) @ axes.T, axes / np.sqrt(bends)
