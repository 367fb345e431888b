"""Fitting a Gaussian field to a history: which rows it reads, and its length scales and noise."""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices
from asktell.models.field import Field, Readings
from asktell.models.history import History

_PULL_TOGETHER, _PULL_TO_EXTENT = 0.2, 0.1  # the prior on the log weights
_MOST_DERIVATIVES = 240


@attrs.define(eq=False)
class Ascent:
    """Logarithms that climb a likelihood by Rprop, which reads only the signs of its slope."""

    logs: Array
    strides: Array  # signed: the last step

    @classmethod
    def at(cls, logs: Array) -> Ascent:
        return cls(logs, np.full(len(logs), 0.8))

    def climb(self, slope: Array, lowest: Array, highest: Array) -> None:
        slope = np.where(np.abs(slope) > 1e-6, slope, 0.0)  # rounding must not steer
        sizes = np.abs(self.strides) * np.where(slope * self.strides > 0, 1.3, 0.5)
        self.strides = np.copysign(np.clip(sizes, 0.04, 1.0), slope)
        self.logs = np.clip(self.logs + self.strides * (slope != 0), lowest, highest)


def _natural_logs(points: Array) -> Array:
    """Log weights at which the points lie about one correlation length apart."""
    spreads = points.var(axis=0)
    spreads = spreads + 0.1 * spreads.mean() + 1e-16
    return np.asarray(-np.log(3 * len(spreads) * spreads))


def first_scales(points: Array, noisy: bool) -> Ascent:
    return Ascent.at(np.append(_natural_logs(points), [-4.0, -4.0] if noisy else [-14.0, -14.0]))


def fit(readings: Readings, scales: Ascent, noisy: bool, steps: int) -> Field:
    """The field after `steps` of ascent, which change `scales`."""
    natural = _natural_logs(readings.points)
    lowest = np.append(natural - 8, [-23.0, -23.0])
    highest = np.append(natural + 6, [4.0, 6.0] if noisy else [-9.0, 2.0])
    for _ in range(steps):
        slope = Field(readings, scales.logs).likelihood_slope()
        excess = scales.logs[:-2] - natural
        slope[:-2] -= _PULL_TOGETHER * (excess - excess.mean()) + _PULL_TO_EXTENT * excess.mean()
        slope[-2:] += 0.1 * np.sign(-3 - scales.logs[-2:]) if noisy else -0.1
        scales.climb(slope, lowest, highest)
    return Field(readings, scales.logs)


def inputs(history: History, rows: Indices, drift: bool) -> Array:
    """The rows' points; under drift with a last column of time, which is 0 now and -1 at most."""
    if not drift:
        return history.points[rows]
    ages = history.times.max() - history.times[rows]
    return np.column_stack([history.points[rows], -ages / (ages.max() or 1.0)])


def at_present(points: Array, drift: bool) -> Array:
    return np.column_stack([points, np.zeros(len(points))]) if drift else points


def told_gradients(history: History, rows: Indices, drift: bool) -> Array | None:
    """The gradients of as many of the first rows as a field can afford."""
    if history.gradients is None:
        return None
    gradients = history.gradients[rows]
    gradients[np.cumsum(np.isfinite(gradients).sum(axis=1)) > _MOST_DERIVATIVES] = np.nan
    return np.column_stack([gradients, np.full(len(rows), np.nan)]) if drift else gradients


def nearest_rows(history: History, centre: Array, near: int, others: int = 0) -> Indices:
    """Rows with a result: those nearest to `centre`, nearest first, then a spread of the rest."""
    rows = np.flatnonzero(history.succeeded)
    rows = rows[np.argsort(((history.points[rows] - centre) ** 2).sum(axis=1), kind="stable")]
    if len(rows) <= near + others:
        return rows
    return np.append(rows[:near], rows[np.linspace(near, len(rows) - 1, others).astype(int)])


def newest_rows(history: History, count: int) -> Indices:
    rows = np.flatnonzero(history.succeeded)
    return rows[np.argsort(history.times[rows], kind="stable")][::-1][:count]


def spread(values: Array) -> float:
    """A unit for these values that cannot overflow, and is never 0."""
    return float(np.abs(values - np.median(values)).mean()) or 1.0


def softened(values: Array, knee: float, width: float) -> tuple[Array, Array]:
    """Heights above `knee` in units of `width`, squashed by two logarithms; and the slopes."""
    heights = (values - knee) / width
    above = np.maximum(heights, 0.0)
    once = np.log1p(above)
    return np.minimum(heights, 0.0) + np.log1p(once), 1 / width / (1 + above) / (1 + once)


def unsoftened(height: float, knee: float, width: float) -> tuple[float, float]:
    """The value that a softened height stands for, and the slope of value by height there."""
    once = math.expm1(min(max(height, 0.0), 5.0))
    return knee + width * (min(height, 0.0) + math.expm1(once)), width * (1 + once) * math.exp(once)
