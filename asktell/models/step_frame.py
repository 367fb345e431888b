"""Coordinates in which a trust region is the box from -1 to 1, and the metric that shapes it."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices
from asktell.models.qp import solve_qp

_THINNEST = 1e-4  # the region's shortest axis, against its longest
_PACE = 0.1  # the power of the curvature that one update takes in
_FLOOR = 0.1  # of the largest curvature: a fit does not resolve smaller ones
_SLOPE = 0.03  # a curvature below this share of the slope does not matter


@attrs.frozen(eq=False)
class Room:
    """The steps s that are allowed: low ≤ s ≤ high, and rows·s ≤ edges."""

    low: Array
    high: Array
    rows: Array
    edges: Array

    def nearest(self, step: Array) -> Array:
        """The nearest step that the rows allow."""
        if (self.rows @ step <= self.edges).all():
            return step
        none = np.zeros(len(self.edges))
        return solve_qp(np.eye(len(step)), -step, self.rows, self.edges, none + 1e-11, none)[0]


@attrs.frozen(eq=False)
class StepFrame:
    """A step s moves `axes` of the centre by `basis @ s`; the other axes stay."""

    centre: Array
    axes: Indices
    basis: Array  # symmetric
    inverse: Array

    @classmethod
    def of(cls, centre: Array, axes: Indices, radius: float, shape: Array) -> StepFrame:
        basis = radius * shape[axes[:, None], axes]
        return cls(centre, axes, basis, np.asarray(np.linalg.inv(basis), float))

    def steps_to(self, points: Array) -> Array:
        return np.asarray((points - self.centre)[..., self.axes] @ self.inverse)

    def measure(self, points: Array) -> tuple[Array, Array]:
        """Steps to rows of points, and their lengths: inf at the centre and out of reach."""
        steps = self.steps_to(points)
        lengths = np.linalg.norm(steps, axis=1)
        off_slice = np.abs(np.delete(points - self.centre, self.axes, axis=1)).sum(axis=1) > 1e-12
        return steps, np.where(off_slice | (lengths < 1e-6), np.inf, lengths)

    def point_at(self, step: Array) -> Array:
        moved = self.centre[self.axes] + self.basis @ step
        # A step that was solved onto a bound lands on it exactly.
        rounding = 1e-8 * np.abs(self.basis).max(axis=1)
        point = self.centre.copy()
        point[self.axes] = np.where(moved < rounding, 0, np.where(moved > 1 - rounding, 1, moved))
        return point

    def room(self) -> Room:
        """The trust region, and those faces of the cube that cut it."""
        here, sizes = self.centre[self.axes], np.linalg.norm(self.basis, axis=1)
        normals = self.basis / sizes[:, None]
        rows, edges = np.vstack([normals, -normals]), np.append((1 - here) / sizes, here / sizes)
        cuts, ones = edges < 2 * np.abs(rows).sum(axis=1), np.ones(len(here))
        return Room(-ones, ones, rows[cuts], edges[cuts])


def reshaped(shape: Array, curvature: Array, slope: float) -> Array:
    """The shape, a little thinner where the curvature is high; its longest axis stays 1.

    Curvature and slope are those of steps.
    """
    values, vectors = np.linalg.eigh(curvature)
    stiffness = np.abs(values) + _FLOOR * np.abs(values).max() + _SLOPE * slope + 1e-12
    root = shape @ (vectors * stiffness**-_PACE)
    squares, vectors = np.linalg.eigh(root @ root.T)
    lengths = np.sqrt(np.maximum(squares / squares[-1], _THINNEST**2))
    return np.asarray((vectors * lengths) @ vectors.T)
