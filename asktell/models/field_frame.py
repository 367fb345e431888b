"""The ellipsoid in which a noisy search stands, and the coordinates that make it a ball."""

from __future__ import annotations

import math

import numpy as np

from asktell.models.arrays import Array, Indices, Mask

_OPTION = 0.5  # each option of a choice is an axis of its own, and lies this far along it


class Frame:
    """`axes` turns standard normal rows into offsets with this covariance. Choices stay apart."""

    def __init__(self, centre: Array, covariance: Array, levels: Indices, unordered: Mask) -> None:
        self.centre, self.levels, self.unordered = centre, levels, unordered
        ordered = ~unordered
        cells = np.where(levels > 0, 0.3 / np.maximum(levels, 1), 0.0)
        covariance = covariance * np.outer(ordered, ordered) + np.diag(cells**2 * ordered)
        squares, directions = np.linalg.eigh(covariance)
        lengths = np.sqrt(np.maximum(squares, 1e-14 * squares[-1] + 1e-24))
        self.axes: Array = (directions * lengths) @ directions.T * np.outer(ordered, ordered)
        self._inverse = (directions / lengths) @ directions.T * np.outer(ordered, ordered)

    def whitened(self, points: Array) -> Array:
        return np.asarray((points - self.centre) @ self._inverse)

    def embed(self, points: Array) -> Array:
        """Coordinates in which a typical point of the ellipsoid lies about 1 from the origin."""
        columns = [self.whitened(points) / math.sqrt(len(self.centre))]
        for axis in np.flatnonzero(self.unordered):
            options = (points[:, axis, None] * self.levels[axis]).astype(int)
            columns.append(_OPTION * (options == np.arange(self.levels[axis])))
        return np.hstack(columns) if len(columns) > 1 else columns[0]

    def moved(self, points: Array, sizes: Array | float, rng: np.random.Generator) -> Array:
        """Each point after a random step, reflected into the cube. A choice may be drawn anew."""
        points = points + sizes * rng.standard_normal(points.shape) @ self.axes
        if self.unordered.any():
            chance = self.unordered * sizes / (1 + self.unordered.sum())
            points = np.where(rng.random(points.shape) < chance, rng.random(points.shape), points)
        return np.asarray(np.maximum(1 - np.abs(1 - np.abs(points)), 0.0))
