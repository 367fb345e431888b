"""Keeping a live plant's probes on the safe side of its measured limits."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array
from asktell.models.history import History

_CURVATURE_ALLOWANCE = 0.03  # of the slope, for each unit of distance from the safe point
_NOISE_ALLOWANCE = 2.0  # residual deviations


@attrs.frozen(eq=False)
class SafeSide:
    """Planes fitted to the slacks around a point known to be safe, with a margin for error."""

    anchor: Array
    level: Array  # each slack at the anchor, margin included
    slopes: Array  # one column a limit

    @classmethod
    def fit(cls, history: History, columns: list[int], anchor: Array, drift: bool) -> SafeSide:
        dimension = len(anchor)
        rows = np.flatnonzero(history.succeeded)
        wanted = 4 * dimension + 8
        if drift:
            rows = rows[-3 * wanted :]
        distances = np.linalg.norm(history.points[rows] - anchor, axis=1)
        kept = np.argsort(distances, kind="stable")[: 3 * wanted if drift else wanted]
        rows, distances = rows[kept], distances[kept]
        radius = float(np.median(distances)) or float(distances.max(initial=0)) or 1.0
        features = (history.points[rows] - anchor) / radius
        if drift and len(rows) > wanted and (span := np.ptp(history.times[rows])):
            features = np.column_stack([features, (history.times[rows] - history.times[-1]) / span])
        design = np.column_stack([np.ones(len(rows)), features])
        weights = 1 / (1 + (distances / radius) ** 2)[:, None]
        slacks = history.slacks[rows][:, columns]
        gram = design.T @ (weights**2 * design) + np.diag([1e-12] + [1e-6] * features.shape[1])
        fitted = np.linalg.solve(gram, design.T @ (weights**2 * slacks))
        misfit = ((weights * (design @ fitted - slacks)) ** 2).sum(axis=0)
        deviation = np.sqrt(misfit / max((weights**2).sum() - design.shape[1] / 2, 1.0))
        level = fitted[0] + _NOISE_ALLOWANCE * deviation
        return cls(anchor, level, fitted[1 : dimension + 1] / radius)

    def excess(self, point: Array) -> Array:
        """Above 0 for each limit that the point may break."""
        move = point - self.anchor
        allowance = (
            _CURVATURE_ALLOWANCE * np.linalg.norm(move) * np.linalg.norm(self.slopes, axis=0)
        )
        return np.asarray(self.level + move @ self.slopes + allowance)

    def allows(self, point: Array) -> bool:
        """Safe, or at least no closer to a limit than the anchor, which was measured."""
        return bool((self.excess(point) <= np.maximum(self.level, 0)).all())

    def correct(self, point: Array) -> Array:
        """Slide the point back across the planes that it is beyond."""
        squares = (self.slopes**2).sum(axis=0)
        for _ in range(20):
            overshoot = self.excess(point) / np.where(squares > 0, squares, np.inf)
            worst = int(np.argmax(overshoot * np.sqrt(squares)))
            if overshoot[worst] <= 0:
                break
            point = np.clip(point - 1.05 * overshoot[worst] * self.slopes[:, worst], 0, 1)
        return point
