"""A stationary Gaussian field conditioned on values and gradients (Makauskas 1990).

The correlation is Matérn 9/2 in s = Σ wₐ(xₐ - yₐ)². The paper's blocks are A (value with value), B
(value with derivative) and D (derivative with derivative). D is -∂²ρ/∂tₐ∂t_b, without the paper's
factors ½, which are misprints. The field's level and variance are the likeliest for the data.
"""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices

_POLYNOMIALS = (  # in r = 3√s, highest power first; each is multiplied by exp(-r)
    (1 / 105, 2 / 21, 3 / 7, 1, 1),
    (-3 / 70, -9 / 35, -9 / 14, -9 / 14),
    (27 / 140, 81 / 140, 81 / 140),
    (-243 / 280, -243 / 280),
)
_JITTER = 1e-11
_STATED_WEIGHT = 200.0  # a stated noise level counts as this many residuals


@attrs.frozen(eq=False)
class Readings:
    """What a field is conditioned on. Values should be scaled to about 1."""

    points: Array
    values: Array
    gradients: Array | None = None  # NaN where a component is unknown
    noise: float | None = None  # the values' standard deviation, if it is known


def squared_ranges(some: Array, others: Array, weights: Array) -> Array:
    roots, origin = np.sqrt(weights), others[0]
    a, b = (some - origin) * roots, (others - origin) * roots
    return np.asarray(
        np.maximum((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T, 0)
    )


def matern(squares: Array, order: int = 0) -> Array:
    """The correlation, or its derivative of this order by the squared range."""
    ranges = 3 * np.sqrt(squares)
    highest, *others = _POLYNOMIALS[order]
    total = np.full_like(ranges, highest)
    for coefficient in others:
        total *= ranges
        total += coefficient
    return np.asarray(total * np.exp(-ranges))


def lower_inverse(lower: Array) -> Array:
    """By halves, since numpy has no triangular solver and its general one is far slower."""
    size = len(lower)
    if size <= 32:
        return np.asarray(np.linalg.inv(lower), dtype=float)
    half, inverse = size // 2, np.zeros((size, size))
    inverse[:half, :half] = top = lower_inverse(lower[:half, :half])
    inverse[half:, half:] = bottom = lower_inverse(lower[half:, half:])
    inverse[half:, :half] = -bottom @ (lower[half:, :half] @ top)
    return inverse


def whiten(covariance: Array) -> Array:
    """W with WᵀW the inverse. Repeated or clustered points get the least jitter that works."""
    diagonal, jitter = np.diag(covariance.diagonal()), _JITTER
    while jitter < 1:
        try:
            return lower_inverse(
                np.asarray(np.linalg.cholesky(covariance + jitter * diagonal), float)
            )
        except np.linalg.LinAlgError:
            jitter *= 100
    return np.diag(covariance.diagonal() ** -0.5)


class Field:
    """`logs` holds the logarithms of each axis's weight w, then of two nuggets: the variance of the
    noise in a value and in a derivative, as shares of the field's own.
    """

    def __init__(self, readings: Readings, logs: Array) -> None:
        self.points, self.weights = readings.points, np.exp(logs[:-2])
        self._nuggets, count = np.exp(logs[-2:]), len(readings.points)
        gradients = np.zeros((count, 0)) if readings.gradients is None else readings.gradients
        self._owners: Indices
        self._axes: Indices
        self._owners, self._axes = np.nonzero(np.isfinite(gradients))
        told = np.concatenate([readings.values, gradients[self._owners, self._axes]])
        self._whitener = whiten(self._covariance())
        ones, whitened = self._whitener[:, :count].sum(axis=1), self._whitener @ told
        self._ones = ones
        self.level = float(ones @ whitened / (ones @ ones))
        residuals = whitened - self.level * ones
        self._loads = residuals @ self._whitener
        self._stated_weight = _STATED_WEIGHT if readings.noise else 0.0
        self._stated_variance = max((readings.noise or 1.0) ** 2, 1e-200)
        self._stated = self._stated_weight * self._stated_variance / self._nuggets[0]
        self._freedom = max(len(told) - 1, 1) + self._stated_weight
        self.variance = max(float(residuals @ residuals + self._stated) / self._freedom, 1e-24)

    @property
    def noise(self) -> float:
        """The standard deviation of the noise in a value."""
        return float(np.sqrt(self._nuggets[0] * self.variance))

    def _levers(self, points: Array) -> Array:
        """Half of ∂s/∂xₐ, for each told derivative (columns) toward each point (rows)."""
        axes = self._axes
        return self.weights[axes] * (self.points[self._owners, axes] - points[:, axes])

    def _covariance(self) -> Array:
        self._squares = squared_ranges(self.points, self.points, self.weights)
        np.fill_diagonal(self._squares, 0.0)
        block_a, self._first = matern(self._squares), matern(self._squares, 1)
        block_a[np.diag_indices(len(block_a))] += self._nuggets[0]
        if not len(self._owners):
            return block_a
        self._second = matern(self._squares, 2)
        owners, levers = self._owners, self._levers(self.points)
        pairs, weights = np.ix_(owners, owners), self.weights[self._axes]
        self._across = 4 * levers[owners] * levers[owners].T
        self._along = -2.0 * (self._axes[:, None] == self._axes) * weights
        block_b = 2 * self._first[:, owners] * levers
        block_d = self._second[pairs] * self._across + self._first[pairs] * self._along
        block_d[np.diag_indices(len(owners))] += self._nuggets[1] * weights
        return np.block([[block_a, block_b], [block_b.T, block_d]])

    def _correlations(self, points: Array) -> Array:
        """The paper's (Q, -Q'), a row for each point."""
        squares = squared_ranges(points, self.points, self.weights)
        if not len(self._owners):
            return matern(squares)
        toward_slopes = 2 * matern(squares, 1)[:, self._owners] * self._levers(points)
        return np.hstack([matern(squares), toward_slopes])

    def mean(self, points: Array) -> Array:
        return np.asarray(self.level + self._correlations(points) @ self._loads)

    def at(self, points: Array, pending: Array | None = None) -> tuple[Array, Array]:
        """Means and variances; the variances as they will be once `pending` points are read."""
        correlations = self._correlations(points)
        whitened = correlations @ self._whitener.T
        left = 1 - np.einsum("ij,ij->i", whitened, whitened)
        left += (1 - whitened @ self._ones) ** 2 / (self._ones @ self._ones)  # the level's doubt
        if pending is not None and len(pending):
            waiting = self._correlations(pending) @ self._whitener.T
            among = matern(squared_ranges(pending, pending, self.weights)) - waiting @ waiting.T
            among[np.diag_indices(len(pending))] = np.abs(among.diagonal()) + self._nuggets[0]
            toward = matern(squared_ranges(points, pending, self.weights)) - whitened @ waiting.T
            left -= ((toward @ whiten(among).T) ** 2).sum(axis=1)
        return self.level + correlations @ self._loads, self.variance * np.maximum(left, 1e-16)

    def log_likelihood(self) -> float:
        """Restricted, that is with the level integrated out, and up to a constant."""
        spent = self._freedom * np.log(self.variance) + np.log(self._ones @ self._ones)
        spent += self._stated_weight * np.log(self._nuggets[0] / self._stated_variance)
        return float(np.log(self._whitener.diagonal()).sum() - spent / 2)

    def likelihood_slope(self) -> Array:
        """Of `log_likelihood`, by `logs`."""
        count, owners, axes = len(self.points), self._owners, self._axes
        levelling = self._ones @ self._whitener
        surprise = np.outer(self._loads / self.variance, self._loads)
        surprise += np.outer(levelling / (self._ones @ self._ones), levelling)
        surprise -= self._whitener.T @ self._whitener
        pulls = surprise[:count, :count] * self._first  # by each squared range
        slope = np.zeros(len(self.weights) + 2)
        slope[-2] = self._nuggets[0] * surprise.diagonal()[:count].sum()
        slope[-2] += self._stated / self.variance - self._stated_weight
        if len(owners):
            members = (owners[:, None] == np.arange(count)).astype(float)
            in_b = 4 * surprise[:count, count:] * self._levers(self.points)
            across, along = (
                surprise[count:, count:] * part for part in (self._across, self._along)
            )
            across, along = members.T @ across, members.T @ along
            third = matern(self._squares, 3)
            pulls += ((in_b + along) @ members) * self._second + (across @ members) * third
            noises = self._nuggets[1] * self.weights[axes] * surprise.diagonal()[count:]
            direct = (in_b + along) * self._first[:, owners] + 2 * across * self._second[:, owners]
            slope[:-2] = np.bincount(axes, direct.sum(axis=0) + noises, len(self.weights))
            slope[-1] = noises.sum()
        points, pulls = self.points - self.points.mean(axis=0), pulls + pulls.T
        sums = pulls.sum(axis=1) @ points**2 - (points * (pulls @ points)).sum(axis=0)
        slope[:-2] += self.weights * sums
        return slope / 2
