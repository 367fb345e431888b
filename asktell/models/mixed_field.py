"""A small Gaussian field over numbers and choices, whose scales are learned a step at a time.

The kernel is Matérn 5/2. A choice adds its weight to the squared distance where options differ.
"""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array, Mask

_PULL = 0.5  # of each log weight toward their mean
_LOG_WEIGHTS, _LOG_NUGGET = (-7.0, 9.0), (-13.0, 0.0)


@attrs.define(eq=False)
class Scales:
    """Logs of each axis's weight and, last, of the nugget. They climb the likelihood by Rprop."""

    logs: Array
    strides: Array  # signed: the last step

    @classmethod
    def initial(cls, unordered: Mask) -> Scales:
        weights = np.where(unordered, 2.0, 8.0) / len(unordered)
        return cls(np.log(np.append(weights, 1e-3)), np.full(len(unordered) + 1, 0.2))

    @property
    def weights(self) -> Array:
        return np.exp(self.logs[:-1])

    def climb(self, slope: Array) -> None:
        slope = slope - _PULL * np.append(self.logs[:-1] - self.logs[:-1].mean(), 0.0)
        sizes = np.abs(self.strides) * np.where(slope * self.strides > 0, 1.3, 0.5)
        self.strides = np.copysign(np.clip(sizes, 0.03, 0.5), slope)
        logs = self.logs + self.strides
        self.logs = np.append(np.clip(logs[:-1], *_LOG_WEIGHTS), np.clip(logs[-1], *_LOG_NUGGET))


def squared_distances(some: Array, others: Array, weights: Array, unordered: Mask) -> Array:
    roots = np.sqrt(weights) * ~unordered
    a, b = some * roots, others * roots
    squares = (a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1) - 2 * a @ b.T
    for axis in np.flatnonzero(unordered):
        squares += weights[axis] * (some[:, axis, None] != others[:, axis])
    return np.asarray(np.maximum(squares, 0.0))


class MixedField:
    """Conditioned on `values` at the first rows of `points`; the rest are pending."""

    def __init__(self, points: Array, values: Array, scales: Scales, unordered: Mask) -> None:
        self._points, self._weights, self._unordered = points, scales.weights, unordered
        self._nugget, count = float(np.exp(scales.logs[-1])), len(values)
        kernel, self._ranges = self._kernel(points)
        kernel[np.diag_indices(len(points))] += self._nugget
        self._whitener = np.linalg.inv(np.linalg.cholesky(kernel))
        told = self._whitener[:count, :count]
        self._inverse = told.T @ told
        totals = self._inverse.sum(axis=0)
        self._level = float(totals @ values / totals.sum())
        self._loads = self._inverse @ (values - self._level)
        self._variance = max(float(self._loads @ (values - self._level)) / count, 1e-12)

    def _kernel(self, points: Array) -> tuple[Array, Array]:
        squares = squared_distances(points, self._points, 5 * self._weights, self._unordered)
        ranges = np.sqrt(squares)
        return (1 + ranges + squares / 3) * np.exp(-ranges), ranges

    def at(self, points: Array) -> tuple[Array, Array]:
        """Means and standard deviations."""
        kernel = self._kernel(points)[0]
        whitened = kernel @ self._whitener.T
        unexplained = np.maximum(1 - np.einsum("ij,ij->i", whitened, whitened), 1e-12)
        means = self._level + kernel[:, : len(self._loads)] @ self._loads
        return means, np.sqrt(self._variance * unexplained)

    def likelihood_slope(self) -> Array:
        """Of the log likelihood, by `Scales.logs`."""
        count = len(self._loads)
        points, ranges = self._points[:count], self._ranges[:count, :count]
        surprise = np.outer(self._loads, self._loads) / self._variance - self._inverse
        pulls = surprise * (1 + ranges) * np.exp(-ranges) * (-5 / 12)
        sums = 2 * (pulls.sum(axis=1) @ points**2 - (points * (pulls @ points)).sum(axis=0))
        for axis in np.flatnonzero(self._unordered):
            sums[axis] = pulls[points[:, axis, None] != points[:, axis]].sum()
        return np.append(sums * self._weights, 0.5 * self._nugget * np.trace(surprise))
