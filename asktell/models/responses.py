"""Quadratic models of an objective and its slacks together, and the best step that they allow.

Steps are measured from a centre, in trust radii. Output 0 is the objective; the rest are slacks.
"""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array
from asktell.models.qp import solve_qp
from asktell.models.step_frame import Room

_CUBIC, _ROUGH = 0.01, 1e-4  # variance of the higher terms, against that of a change in curvature
_AXIAL = 3.0  # extra variance of the curvature along the axes
_LEAST_KEPT = 0.3  # of the old curvature, at one fit
_FLAT_PRIOR = 1e-8  # on slopes
GIVE, _FIRM = 1e-7, 1e-11  # how far a modelled limit and a bound yield to a unit multiplier
_LEAST_CURVATURE = 1e-5
_LARGEST_MULTIPLIER = 300.0
_SQP_ROUNDS = 6


class Design:
    """A set of steps as a basis for models: the least change of curvature that explains them.

    Cubic and rougher terms are allowed for and then dropped, so far points count for little, and
    no arrangement of points is singular.
    """

    def __init__(self, steps: Array) -> None:
        self.steps = steps
        count, dimension = steps.shape
        products = steps @ steps.T
        squares = np.diag(products)
        kernel = products**2 * (1 + _CUBIC * products) + np.diag(_ROUGH * squares**4)
        kernel += _AXIAL * steps**2 @ steps.T**2
        self._weights = 1 / np.sqrt(np.diag(kernel) + 1e-4 * squares)
        system = np.empty((count + dimension, count + dimension))
        system[:count, :count] = kernel * np.outer(self._weights, self._weights)
        system[:count, count:] = steps * self._weights[:, None]
        system[count:, :count] = system[:count, count:].T
        system[count:, count:] = -_FLAT_PRIOR * np.eye(dimension)
        system[range(count), range(count)] += 1e-11
        self._inverse = np.linalg.inv(system)

    def least_known(self) -> tuple[float, Array]:
        """The largest variance of a slope, about 1 for well-spread steps, and its direction."""
        count = len(self.steps)
        covariance = -self._inverse[count:, count:]
        variances = np.diag(covariance)
        axis = int(np.argmax(variances >= 0.999 * variances.max()))
        return float(variances[axis]), covariance[axis] / np.abs(covariance[axis]).max()

    def fit(self, levels: Array, rises: Array, curvatures: Array) -> Responses:
        """`rises` has a row a step and a column an output; `curvatures` are those known so far."""
        steps, count = self.steps, len(self.steps)
        rises = rises * self._weights[:, None]
        bends = 0.5 * ((steps @ curvatures) * steps).sum(axis=2).T * self._weights[:, None]
        # Old curvature is kept as far as these points bear it out; else a steep start haunts it.
        weighed = self._inverse[:count, :count] @ bends
        borne_out = (weighed * rises).sum(axis=0) / ((weighed * bends).sum(axis=0) + 1e-300)
        kept = (
            np.clip(borne_out, _LEAST_KEPT, 1.0) if count > steps.shape[1] else np.ones(len(levels))
        )
        solved = self._inverse[:, :count] @ (rises - kept * bends)
        loads = (solved[:count] * self._weights[:, None]).T
        change = 2 * (steps.T * loads[:, None, :]) @ steps
        axes = np.arange(steps.shape[1])
        change[:, axes, axes] *= 1 + _AXIAL
        return Responses(levels, solved[count:].T, kept[:, None, None] * curvatures + change)


@attrs.frozen(eq=False)
class Responses:
    levels: Array
    slopes: Array
    curvatures: Array

    def at(self, step: Array) -> Array:
        return np.asarray(self.levels + (self.slopes + 0.5 * self.curvatures @ step) @ step)

    def sizes(self) -> Array:
        """How much each output changes over a radius: its natural unit."""
        bend = np.sqrt((self.curvatures**2).sum(axis=(1, 2)) / self.slopes.shape[1])
        sizes = np.linalg.norm(self.slopes, axis=1) + 0.1 * bend
        fallback = np.where(self.levels != 0, np.abs(self.levels), 1.0)
        return np.asarray(np.where(sizes > 1e-14 * np.abs(self.levels), sizes, fallback))

    def best_step(self, room: Room) -> Solution:
        """Sequential quadratic programming on the models."""
        sizes, dimension, limits = self.sizes(), len(room.low), len(self.levels) - 1
        reach = 2 * np.sqrt(dimension)  # a limit further off only pulls
        levels = np.append(0.0, np.minimum(self.levels[1:] / sizes[1:], reach))
        curvatures = self.curvatures / sizes[:, None, None]
        unit = Responses(levels, self.slopes / sizes[:, None], curvatures)
        fixed = np.vstack([room.rows, np.eye(dimension), -np.eye(dimension)])
        edges = np.concatenate([room.edges, room.high, -room.low])
        give = np.append(np.full(limits, GIVE), np.full(len(fixed), _FIRM))
        step, multipliers = np.clip(0.0, room.low, room.high), np.zeros(len(give))
        tried, hessian = [], curvatures[0]
        for _ in range(_SQP_ROUNDS):
            slopes = unit.slopes + curvatures @ step
            rows, active = np.vstack([slopes[1:], fixed]), multipliers > 0
            gaps = np.append(-unit.at(step)[1:], edges - fixed @ step)
            inverse, slope = _convex(hessian, slopes[0], rows[active], gaps[active])
            move, multipliers = solve_qp(inverse, slope, rows, gaps, give, multipliers)
            step = np.clip(step + move, room.low, room.high)
            pull = multipliers[:limits]
            pull = pull * min(1.0, _LARGEST_MULTIPLIER / (float(np.linalg.norm(pull)) + 1e-300))
            hessian = curvatures[0] + np.tensordot(pull, curvatures[1:], 1)
            tried.append(step)
            if np.abs(move).max() <= 1e-4 * np.abs(step).max():
                tried = [step]
                break
        weight = float(np.linalg.norm(pull))
        merits = [merit(unit.at(step), np.ones(len(sizes)), 2 * weight + 1) for step in tried]
        held = multipliers[limits : limits + len(room.rows)] @ room.rows
        unbalanced = float(np.linalg.norm(unit.slopes[0] + pull @ unit.slopes[1:] + held))
        return Solution(tried[int(np.argmin(merits))], pull, hessian, unbalanced)


@attrs.frozen(eq=False)
class Solution:
    """The best step and its Lagrangian, for outputs in units of their `sizes`."""

    step: Array
    multipliers: Array  # of the limits
    curvature: Array
    slope: float  # at the centre


def merit(outputs: Array, sizes: Array, weight: float) -> Array:
    """The exact penalty function, for one row of outputs or several."""
    scaled = outputs / sizes
    return np.asarray(
        scaled[..., 0] + weight * np.linalg.norm(np.maximum(scaled[..., 1:], 0), axis=-1)
    )


def _convex(hessian: Array, slope: Array, active: Array, room: Array) -> tuple[Array, Array]:
    """The inverse of a convex stand-in for the Hessian, and the slope that goes with it.

    Stiffening across the active rows leaves the solution where it is, so that comes first.
    """
    values, vectors = np.linalg.eigh(hessian)
    if values[0] < -_LEAST_CURVATURE and len(active):
        stiffness = -10 * values[0]
        slope = slope - stiffness * room @ active
        values, vectors = np.linalg.eigh(hessian + stiffness * active.T @ active)
    return (vectors / np.maximum(values, _LEAST_CURVATURE)) @ vectors.T, slope
