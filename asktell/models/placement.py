"""Where to put a trial so that a surrogate stays well informed. All lengths are in trust radii."""

from __future__ import annotations

import math

import numpy as np

from asktell.models.arrays import Array
from asktell.models.surrogate import Surrogate
from asktell.models.trust_step import Walls

_DITHER = 0.07  # of the deviation of the model's lowest point
_MOST_DITHER = 0.15  # of the step
_BESIDE, _LEAST_BESIDE = 0.5, 0.1  # of the step; in radii
_SCATTER = 0.3  # so that cross terms of the curvature show too


def least_covered(steps: Array) -> tuple[float, Array]:
    """How much near points say of the slope where they say least, and that direction.

    One point at a distance of 1 says 0.25.
    """
    weights = (1 + (steps * steps).sum(axis=1)) ** -2
    coverages, directions = np.linalg.eigh((steps.T * weights) @ steps)
    return float(coverages[0]), directions[:, 0]


def better_side(model: Surrogate, walls: Walls, base: Array | float, offset: Array) -> Array:
    """Of base ± offset, the one that breaks no wall, or else the lower."""
    sides = base + np.array([offset, -offset])
    overshoots = walls.overshoots(sides) / math.sqrt(offset @ offset + 1e-300)
    if abs(overshoots[0] - overshoots[1]) > 0.3:
        return np.asarray(sides[np.argmin(overshoots)])
    return np.asarray(sides[np.argmin(model.values(sides))])


def dithered(model: Surrogate, walls: Walls, step: Array, value: float) -> tuple[Array, float]:
    """Lean towards the least known slope, so that steps do not all fall on one line."""
    variances, directions = np.linalg.eigh(model.slope_covariance)
    direction, square = directions[:, -1], step @ step + 1e-300
    held_back = abs(step @ (model.slope + model.curvature @ step)) / square  # by the radius
    bend = abs(direction @ model.curvature @ direction) + held_back + 1e-100
    amount = min(_DITHER * math.sqrt(max(variances[-1], 0.0)) / bend, _MOST_DITHER * square**0.5)
    offset = amount * (direction - step * (step @ direction) / square)
    sides = step + np.array([offset, -offset])
    values = np.where(walls.overshoots(sides) > 1e-9, math.inf, model.values(sides))
    side = int(np.argmin(values))
    return (sides[side], float(values[side])) if values[side] < 0.3 * value else (step, value)


def beside(step: Array, known: Array, rng: np.random.Generator) -> Array:
    """An offset from a pending step, in a direction that the `known` steps leave open there."""
    reach = max(_BESIDE * math.sqrt(step @ step), _LEAST_BESIDE)
    direction = least_covered((np.vstack([known, np.zeros(len(step))]) - step) / reach)[1]
    return np.asarray(
        reach * (direction + _SCATTER * rng.standard_normal(len(step)) / len(step) ** 0.5)
    )
