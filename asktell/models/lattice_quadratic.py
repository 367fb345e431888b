"""A quadratic in numbers and options, and the grid points that it holds lowest.

Each option but the centre's is a 0/1 variable, so an option has its own level and its own slopes.
Low grid points are found by Klein's randomized rounding: one axis at a time, coarsest first, with
the rest following along the valley. Sweeps of coordinate descent then mend what bounds and negative
curvature spoilt.
"""

from __future__ import annotations

import numpy as np

from asktell.models.arrays import Array, Indices
from asktell.models.lattice import Lattice, some_axes

_AXIAL = 3.0  # extra variance of the curvature along the axes
_SAMPLES, _SWEEPS = 96, 2


class LatticeQuadratic:
    """Fitted in all axes, and kept for moves of `axes` from `centre`.

    `errors` says how far each rise may be missed, and `ridge` how much that counts against the
    size of the coefficients.
    """

    def __init__(
        self,
        lattice: Lattice,
        centre: Array,
        axes: Indices,
        points: Array,
        rises: Array,
        errors: Array,
        ridge: float,
    ) -> None:
        self._lattice, self._centre = lattice, centre
        ordered = np.flatnonzero(~lattice.unordered)
        ordered = ordered[np.argsort(-lattice.cells[ordered], kind="stable")[::-1]]
        options = [
            (axis, option)
            for axis in np.flatnonzero(lattice.unordered)
            for option in np.unique(points[:, axis])
            if option != centre[axis]
        ]
        self._axes = np.array([*ordered, *(axis for axis, _ in options)], dtype=np.int64)
        self._origins = np.array([*centre[ordered], *(option for _, option in options)])
        spreads = np.sqrt(((points - centre) ** 2).mean(axis=0))
        self._units = np.maximum(spreads, np.maximum(lattice.cells, 0.02) / 2)[self._axes]
        steps = self._steps(points)
        products = steps @ steps.T
        kernel = 1 + len(centre) * products + products**2 + _AXIAL * steps**2 @ steps.T**2
        kernel /= np.outer(errors, errors)
        kernel[np.diag_indices(len(points))] += ridge * np.median(np.diag(kernel))
        loads = np.linalg.solve(kernel, rises / errors) / errors

        kept = np.isin(self._axes, axes)
        self._axes, self._origins = self._axes[kept], self._origins[kept]
        self._units, steps = self._units[kept], steps[:, kept]
        self._slope = len(centre) * loads @ steps
        self._curvature = 2 * (steps.T * loads) @ steps
        self._curvature[np.diag_indices(len(self._axes))] *= 1 + _AXIAL
        self._numbers = int((~lattice.unordered[self._axes]).sum())  # they come before options

    def _steps(self, points: Array) -> Array:
        offsets = points[:, self._axes] - self._origins
        return np.asarray(
            np.where(self._lattice.unordered[self._axes], offsets == 0, offsets / self._units)
        )

    def at(self, points: Array) -> Array:
        steps = self._steps(points)
        return np.asarray(((self._slope + 0.5 * steps @ self._curvature) * steps).sum(axis=1))

    def low_points(self, reach: float, rng: np.random.Generator) -> Array:
        """Candidates within `reach` times the spread of the data, or one cell."""
        points = np.tile(self._centre, (_SAMPLES, 1))
        choices = np.isin(np.arange(len(self._centre)), self._axes[self._numbers :])
        if choices.any():
            moving = some_axes(choices, _SAMPLES, 1.0, rng) & (rng.random((_SAMPLES, 1)) < 0.7)
            points = self._lattice.mutated(points, moving, np.zeros(1), rng)
        reaches = np.maximum(reach, self._lattice.cells[self._axes] / self._units)
        if self._numbers:
            self._round_in_turn(points, reaches, rng)
        found = [points.copy()]
        for _ in range(_SWEEPS):
            self._sweep(points, reaches)
            found.append(points.copy())
        return self._lattice.snap(np.vstack(found))

    def _placed(self, column: int, steps: Array, reach: float) -> tuple[Array, Array]:
        """Grid values near these steps along one variable, and the steps that they really are."""
        origin, unit = self._origins[column], self._units[column]
        wanted = origin + unit * np.minimum(np.maximum(steps, -reach), reach)
        values = self._lattice.rounded(wanted, self._axes[column])
        return values, (values - origin) / unit

    def _round_in_turn(self, points: Array, reaches: Array, rng: np.random.Generator) -> None:
        count = self._numbers
        slopes = (self._slope + self._steps(points) @ self._curvature)[:, :count]
        bends, directions = np.linalg.eigh(self._curvature[:count, :count])
        # Along each direction, bend enough for the lowest point to lie within reach.
        least = np.abs(self._slope[:count] @ directions) / (2 * reaches[:count].min())
        bends = np.maximum(np.abs(bends), least)
        bends += 1e-10 * bends.max() + 1e-100
        root = np.linalg.cholesky((directions * bends) @ directions.T).T
        misses = np.linalg.solve(root.T, slopes.T).T  # the model is half the square of these
        widths = (self._lattice.cells[self._axes] / self._units)[:count]
        dither = np.linspace(0, 0.7, len(points))[:, None] * rng.standard_normal(slopes.shape)
        for column in reversed(range(count)):
            wanted = widths[column] * dither[:, column] - misses[:, column] / root[column, column]
            points[:, self._axes[column]], steps = self._placed(column, wanted, reaches[column])
            misses += steps[:, None] * root[:, column]

    def _sweep(self, points: Array, reaches: Array) -> None:
        steps, curvature = self._steps(points), self._curvature
        for column in range(self._numbers):
            bend = curvature[column, column]
            slopes = self._slope[column] + steps @ curvature[column] - bend * steps[:, column]
            wanted = -slopes / max(bend, 1e-100)
            placed = self._placed(column, wanted, reaches[column])
            points[:, self._axes[column]], steps[:, column] = placed
        for axis in np.unique(self._axes[self._numbers :]):
            columns = np.flatnonzero(self._axes == axis)
            steps[:, columns] = 0.0
            costs = self._slope[columns] + steps @ curvature[:, columns]
            costs += 0.5 * curvature[columns, columns]
            best, gains = np.argmin(costs, axis=1), costs.min(axis=1) < 0
            steps[gains, columns[best[gains]]] = 1.0
            points[:, axis] = np.where(gains, self._origins[columns[best]], self._centre[axis])
