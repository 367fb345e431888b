"""A Gaussian field for noisy readings: a quadratic trend, a Matérn 3/2 rest, ripples.

Points come in coordinates that make the neighbourhood a unit ball, and values as heights in units
of its rise. Three things keep far and huge values from spoiling the fit, each as strongly as the
likelihood asks: heights above 1 are squashed, and high and far readings count as less exact.
"""

from __future__ import annotations

import math

import numpy as np

from asktell.models.arrays import Array
from asktell.models.field import whiten
from asktell.models.field_fit import unsoftened

# The places of the parameters in `logs`. All but LENGTH and WARP are variances.
LINEAR, BOWL, QUADRATIC, REST, LENGTH, NOISE, ROUGH, HIGH, FAR, WARP, AXIAL = range(11)
# For each: the prior's mean and weight, and the bounds.
USUAL, _PULL, _LOWEST, _HIGHEST = np.array(
    [
        (0.0, 0.15, -8, 8),  # LINEAR
        (-1.0, 0.15, -8, 6),  # BOWL: the same curvature in all directions
        (-1.5, 0.15, -10, 6),  # QUADRATIC: any curvature
        (-2.0, 0.15, -14, 8),  # REST
        (0.0, 1.0, -2.5, 2),  # LENGTH of the rest
        (-3.0, 0.01, -200, 4),  # NOISE
        (-5.0, 0.15, -18, 2),  # ROUGH: ripples
        (-4.0, 0.15, -24, -2),  # HIGH: doubt of high readings
        (-6.0, 0.15, -28, 2),  # FAR: doubt of far readings
        (1.5, 0.15, -2, 16),  # WARP: the height over which squashing sets in
        (-1.5, 0.15, -10, 6),  # AXIAL: a curvature for each axis
    ]
).T.copy()
_RIPPLE = 0.25  # their length
_GATE = 0.7  # the variance, in that of the noise, from which ripples are believed
_LEVEL = 10.0  # the prior variance of the constant


class TrendField:
    """`heights` are means of `counts` readings; `scatter` has `repeats` degrees of freedom."""

    def __init__(
        self,
        points: Array,
        heights: Array,
        counts: Array,
        scatter: float,
        repeats: float,
        logs: Array,
    ) -> None:
        self.points, self.logs, self._scatter, self._repeats = points, logs, scatter, repeats
        self._sizes = sizes = np.exp(logs)
        self._radii = (points * points).sum(axis=1)
        excess = np.maximum(heights - 1, 0.0) / sizes[WARP]
        once = np.log1p(excess)
        self.targets = np.minimum(heights, 1.0) + sizes[WARP] * np.log1p(once)
        # How the targets, and the logarithm of their slope, change with the warp's logarithm.
        share = excess / (1 + excess)
        self._shifts = sizes[WARP] * (np.log1p(once) - share / (1 + once))
        self._tilts = share * (1 + 1 / (1 + once))
        self._doubts = {
            NOISE: sizes[NOISE] / counts * (1 / (1 + excess) / (1 + once)) ** 2,
            HIGH: sizes[HIGH] * np.maximum(self.targets - 0.5, 0.0) ** 2,
            FAR: sizes[FAR] * self._radii**4,
        }
        self._products, self._ranges = self._geometry(points, points)
        np.fill_diagonal(self._ranges, 0.0)
        self._decay = sizes[REST] * np.exp(-self._ranges)
        # Ripples weaker than the noise may be luck, so they are allowed for but not predicted.
        self._rippled = bool(sizes[ROUGH] > _GATE * sizes[NOISE])
        self._ripples = self._rough(
            self._ranges if self._rippled else 1e9 * (1 - np.eye(len(points)))
        )
        covariance = self._trend(points, points, self._products) + (1 + self._ranges) * self._decay
        covariance += self._ripples
        self.doubts = np.sum(list(self._doubts.values()), axis=0)
        covariance[np.diag_indices(len(points))] += self.doubts
        self._whitener = whiten(covariance)
        self._loads = self._whitener @ self.targets @ self._whitener
        self._precisions = np.einsum("ij,ij->j", self._whitener, self._whitener)

    @property
    def noise(self) -> float:
        return math.sqrt(self._sizes[NOISE])

    @property
    def fitted(self) -> Array:
        return np.asarray(self.targets - self._loads * self.doubts)

    @property
    def misses(self) -> Array:
        """The error at each point of a prediction from all the others."""
        return np.asarray(self._loads / self._precisions)

    def _geometry(self, some: Array, others: Array) -> tuple[Array, Array]:
        products = some @ others.T
        squares = (some * some).sum(axis=1)[:, None] + (others * others).sum(axis=1)
        squares -= 2 * products
        return products, np.sqrt(np.abs(squares)) * (math.sqrt(3) / self._sizes[LENGTH])

    def _trend(self, some: Array, others: Array, products: Array) -> Array:
        sizes = self._sizes
        trend = np.outer(sizes[BOWL] * (some * some).sum(axis=1), (others * others).sum(axis=1))
        trend += products * (sizes[LINEAR] + sizes[QUADRATIC] * products) + _LEVEL
        trend += sizes[AXIAL] * some**2 @ (others**2).T
        return trend

    def _rough(self, ranges: Array) -> Array:
        fine = ranges * (self._sizes[LENGTH] / _RIPPLE)
        return np.asarray(self._sizes[ROUGH] / (1 + fine * fine) ** 2)

    def _kernel(self, some: Array, others: Array) -> Array:
        products, ranges = self._geometry(some, others)
        rest = (1 + ranges) * np.exp(self.logs[REST] - ranges)
        if self._rippled:
            rest += self._rough(ranges)
        return np.asarray(self._trend(some, others, products) + rest)

    def mean(self, points: Array) -> Array:
        return np.asarray(self._kernel(points, self.points) @ self._loads)

    def at(self, points: Array) -> tuple[Array, Array]:
        """Means and standard deviations."""
        kernel, sizes = self._kernel(points, self.points), self._sizes
        radii = (points * points).sum(axis=1)
        prior = radii * (sizes[LINEAR] + (sizes[BOWL] + sizes[QUADRATIC]) * radii)
        left = prior + _LEVEL + sizes[REST] + sizes[ROUGH]
        left += sizes[AXIAL] * (points**4).sum(axis=1)
        left -= ((kernel @ self._whitener.T) ** 2).sum(axis=1)
        return kernel @ self._loads, np.sqrt(np.maximum(left, 1e-14))

    def jointly(self, points: Array) -> tuple[Array, Array]:
        """Means and their covariance."""
        kernel = self._kernel(points, self.points)
        whitened = kernel @ self._whitener.T
        return kernel @ self._loads, self._kernel(points, points) - whitened @ whitened.T

    def likelier_logs(self) -> Array:
        """One damped Newton step on the likelihood, with the average information as curvature."""
        sizes, loads, logs = self._sizes, self._loads, self.logs
        inverse = self._whitener.T @ self._whitener
        changes, traces = np.zeros((len(logs), len(loads))), np.zeros(len(logs))
        for place, part in {
            LINEAR: sizes[LINEAR] * self._products,
            BOWL: np.outer(sizes[BOWL] * self._radii, self._radii),
            QUADRATIC: sizes[QUADRATIC] * self._products**2,
            REST: (1 + self._ranges) * self._decay,
            ROUGH: self._ripples,
            AXIAL: sizes[AXIAL] * self.points**2 @ (self.points**2).T,
            LENGTH: self._ranges**2 * self._decay,
        }.items():
            changes[place], traces[place] = part @ loads, np.vdot(inverse, part)
        for place, doubts in self._doubts.items():
            changes[place], traces[place] = doubts * loads, doubts @ self._precisions
        changes[WARP] = -2 * self._shifts
        slope = (changes @ loads - traces) / 2
        slope[WARP] += self._tilts @ (1 + self._doubts[NOISE] * (loads**2 - self._precisions))
        whitened = changes @ self._whitener.T
        curvature = whitened @ whitened.T / 2 + np.diag(np.abs(slope) / 2 + 0.3 + _PULL)
        scatter = self._scatter / sizes[NOISE]
        slope[NOISE] += (scatter - self._repeats) / 2
        curvature[NOISE, NOISE] += max(scatter, self._repeats) / 2
        slope -= _PULL * np.clip(logs - USUAL, -3, 3)
        step = np.clip(np.linalg.solve(curvature, slope), -1.5, 1.5)
        return np.asarray(np.clip(logs + step, _LOWEST, _HIGHEST))

    def unwarped(self, target: float) -> tuple[float, float]:
        """The height that a target stands for, and the slope of height by target there."""
        width = float(self._sizes[WARP])
        height, slope = unsoftened((target - 1) / width, 1.0, width)
        return height, slope / width
