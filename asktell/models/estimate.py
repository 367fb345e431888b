"""What a Gaussian field makes of any run: its optimum, and its mean and variance anywhere."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from asktell.models import field_fit
from asktell.models.arrays import Array, Indices, Mask
from asktell.models.field import Field, Readings, squared_ranges
from asktell.models.field_search import polish
from asktell.models.history import History

_NEAR, _OTHERS, _NEWEST = 160, 40, 120  # rows that a field reads
_STEPS = 25
_WIDTHS = np.array([3.0, 300.0])  # of the softening, in heights of the knee
_CAUTION = 0.5  # standard deviations added to the mean, which keep the optimum near the data
_MARGIN = 2.0  # standard deviations by which a point never measured must clear a limit
_MOST_LIMITS = 8


def _fitted(readings: Readings, noisy: bool = True) -> Field:
    return field_fit.fit(readings, field_fit.first_scales(readings.points, noisy), noisy, _STEPS)


def _promising(history: History) -> Array:
    """A point whose neighbours read low too, so not just a lucky one."""
    points, values = history.points[history.succeeded], history.values[history.succeeded]
    ranks = np.searchsorted(np.sort(values), values)
    lowest = np.argsort(values, kind="stable")[:50]
    squares = squared_ranges(points[lowest], points, np.ones(points.shape[1]))
    neighbours = np.argsort(squares, axis=1, kind="stable")[:, : 1 + min(len(points) // 10, 7)]
    return np.asarray(points[lowest[np.argmin(ranks[neighbours].mean(axis=1))]])


def _rows(history: History, drift: bool) -> Indices:
    if drift:
        return field_fit.newest_rows(history, _NEWEST)
    return field_fit.nearest_rows(history, _promising(history), _NEAR, _OTHERS)


def posterior(
    history: History, points: Array, noisy: bool, noise: float | None, drift: bool
) -> tuple[Array, Array]:
    """The mean and variance of the objective, without its noise, at these points now."""
    rows = _rows(history, drift)
    values, gradients = history.objectives[rows], field_fit.told_gradients(history, rows, drift)
    level, unit = float(np.median(values)), field_fit.spread(values)
    readings = Readings(
        field_fit.inputs(history, rows, drift),
        (values - level) / unit,
        None if gradients is None else gradients / unit,
        noise and noise / unit,
    )
    mean, variance = _fitted(readings, noisy or drift).at(field_fit.at_present(points, drift))
    return level + unit * mean, unit * unit * variance


class Admission:
    """Which points may be recommended, as far as limits and failures tell."""

    def __init__(self, history: History, rows: Indices, drift: bool) -> None:
        self._history, self._drift = history, drift
        slacks, inputs = history.slacks[rows], field_fit.inputs(history, rows, drift)
        near = slacks.max(axis=0) + np.ptp(slacks, axis=0) > 0
        self._modelled = near.sum() <= _MOST_LIMITS
        columns = slacks.T[near] if self._modelled else []
        self._limits = [_fitted(Readings(inputs, c / field_fit.spread(c))) for c in columns]

    def plausible(self, points: Array) -> Mask:
        """For points that were read within the limits, perhaps by luck or long ago."""
        return self._clear(points, -1.0)

    def safe(self, points: Array) -> Mask:
        """For points that were never measured."""
        history = self._history
        allowed = self._clear(points, _MARGIN) & self._modelled
        if not history.succeeded.all():
            squares = squared_ranges(points, history.points, np.ones(points.shape[1]))
            to_failure = squares[:, ~history.succeeded].min(axis=1)
            allowed &= 4 * squares[:, history.succeeded].min(axis=1) <= to_failure
        return np.asarray(allowed)

    def _clear(self, points: Array, margin: float) -> Mask:
        allowed = np.ones(len(points), dtype=bool)
        for limit in self._limits:
            mean, variance = limit.at(field_fit.at_present(points, self._drift))
            allowed &= mean + margin * np.sqrt(variance) <= 1e-6
        return allowed


def _softened_field(
    history: History, rows: Indices, feasible: Mask, noise: float | None, drift: bool
) -> tuple[Field, float, float]:
    """A field of the objective, with the knee and width at which its values were softened.

    Huge values far from the optimum would swamp the field, but squashing bends a plain bowl. The
    likelihood chooses between much and little of it.
    """
    values, points = history.objectives[rows], field_fit.inputs(history, rows, drift)
    gradients = field_fit.told_gradients(history, rows, drift)
    numbers = 1 if gradients is None else 1 + np.isfinite(gradients).sum(axis=1)
    lowest = float(values[feasible].min())
    knee = max(float(np.median(values[feasible])), lowest + 4 * (noise or 0.0))
    if drift:
        knee = max(knee, float(np.median(values[:10])))
    rivals = []
    for width in _WIDTHS * (knee - lowest or field_fit.spread(values)):
        heights, slopes = field_fit.softened(values, knee, width)
        told = None if gradients is None else gradients * slopes[:, None]
        field = _fitted(Readings(points, heights, told, noise and noise / width))
        stretching = (numbers * np.log(slopes)).sum() + math.log(width)  # the level takes one
        rivals.append((field.log_likelihood() + stretching, field, float(width)))
    _, field, width = max(rivals, key=lambda rival: rival[0])
    return field, knee, width


def best_estimate(
    history: History, noise: float | None, drift: bool, snap: Callable[[Array], Array]
) -> tuple[Array, float, float] | None:
    """Where the field is lowest now, its value there, and that value's standard error.

    None if there are too few results for a model, or none within the limits.
    """
    if history.succeeded.sum() < 3:
        return None
    rows = _rows(history, drift)
    points = history.points[rows]
    feasible = np.asarray((history.slacks[rows] <= 0).all(axis=1))
    if not feasible.any():
        return None
    field, knee, width = _softened_field(history, rows, feasible, noise, drift)
    admission = Admission(history, rows, drift)

    def bound(candidates: Array) -> Array:
        mean, variance = field.at(field_fit.at_present(candidates, drift))
        return np.asarray(mean + _CAUTION * np.sqrt(variance))

    measured = snap(points[feasible])
    if (plausible := admission.plausible(measured)).any():
        measured = measured[plausible]
    start = measured[np.argmin(bound(measured))]

    def cost(candidates: Array) -> Array:
        allowed = admission.safe(candidates) | (candidates == start).all(axis=1)
        return np.where(allowed, bound(candidates), np.inf)

    point = polish(cost, start[None], points.std(axis=0), snap, np.random.default_rng(0))
    _, variance = field.at(field_fit.at_present(point[None], drift))
    # The lowest of many uncertain means is too low, by about the caution in the bound.
    value, stretch = field_fit.unsoftened(float(bound(point[None])[0]), knee, width)
    return point, value, stretch * math.sqrt(variance[0])
