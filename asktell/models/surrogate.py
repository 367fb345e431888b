"""A local model of the objective: a quadratic, plus as much else as the data show.

Steps s are measured from a known point in a frame, x = centre + frame·s, so that 1 is about a trust
radius in every direction. The model is a Gaussian process whose kernel is a sum of terms:

    a slope + the curvature known so far, rescaled + a change of curvature (any, or along axes)
    + cubic and quartic terms + a rough Matérn term + noise (even, by distance, and by value).

Each fit moves the terms' weights one step towards their maximum likelihood (MacKay's fixed point).
So the model interpolates a smooth function and converges fast, and it regresses a rugged one. No
arrangement of points is singular, and far points count for as much as they have earned.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.models.arrays import Array

RESCALED, CURVATURE, AXIAL, CUBIC, QUARTIC, ROUGH, NOISE, BY_DISTANCE, BY_VALUE = range(9)
_ROUGH_LENGTH = 0.5
_DISTANCE_POWER = 5  # of a squared distance
_DAMPING = 3.0  # degrees of freedom that a term must explain before its weight moves freely
_KEPT = 0.75  # of the known curvature; too much of it would shorten every later step
_FARTHEST = 1e12  # squared; beyond this a point says nothing
_ALIKE = 2.0  # how strongly the curvatures along the cube's axes are presumed equal
_PRINCIPAL = 0.6  # length of the frame's own axes among those of the axial term
_MOST_POINTS = 130


def points_wanted(dimension: int) -> int:
    """More than a full quadratic needs, within what one step can afford."""
    full = dimension * (dimension + 3) // 2
    return max(min(int(1.4 * full + 3 * dimension + 8), _MOST_POINTS), 2 * dimension + 10)


@attrs.frozen(eq=False)
class Prior:
    """The weights that a model starts from and is drawn back to, and how fast they move."""

    weights: Array
    slope: float  # a variance
    rates: tuple[float, float]  # up, down
    pulls: tuple[float, float]  # from above, from below

    def moved(self, weights: Array, evidence: Array) -> Array:
        logs = np.log(weights / self.weights)
        logs *= 1 - np.where(logs > 0, *self.pulls)
        logs += evidence * np.where(evidence > 0, *self.rates)
        logs[CURVATURE] = max(logs[CURVATURE], -2.0)
        moved = self.weights * np.exp(np.minimum(np.maximum(logs, -18.0), 12.0))
        moved[BY_VALUE] = min(moved[BY_VALUE], 1.0)
        return np.asarray(moved)


@attrs.frozen(eq=False)
class Neighbours:
    """The points nearest to a centre, nearest first."""

    steps: Array
    squares: Array
    rises: Array  # above the centre's value

    @classmethod
    def of(
        cls, points: Array, values: Array, centre: Array, value: float, inverse: Array
    ) -> Neighbours:
        steps = (points - centre) @ inverse.T
        squares = np.einsum("ij,ij->i", steps, steps)
        rows = np.flatnonzero((squares > 1e-14) & (squares < _FARTHEST) & (values < math.inf))
        wanted = points_wanted(len(centre))
        if len(rows) > wanted:
            rows = rows[np.argpartition(squares[rows], wanted)[:wanted]]
        rows = rows[np.argsort(squares[rows], kind="stable")]
        return cls(steps[rows], squares[rows], values[rows] - value)

    def unit(self) -> float:
        """A typical change of value over one step; 0 on a plateau."""
        near = slice(2 * self.steps.shape[1] + 2)
        squares = self.squares[near]
        changes = np.sort(np.abs(self.rises[near]) / (np.sqrt(squares) + squares))
        return float(changes[len(changes) // 2] or changes[-1]) if len(changes) else 0.0


@attrs.frozen(eq=False)
class Surrogate:
    """The posterior mean, as a rise above the centre's value, in `unit`s."""

    unit: float
    slope: Array
    curvature: Array
    slope_covariance: Array
    evidence: Array  # for each weight, the logarithm of the factor that the data ask for
    _steps: Array
    _cubic: Array  # loads, one a point
    _quartic: Array
    _rough: Array
    _offset: float

    def values(self, steps: Array) -> Array:
        """At rows of steps."""
        products, own = steps @ self._steps.T, (steps * steps).sum(axis=1)
        gaps = own[:, None] + (self._steps**2).sum(axis=1) - 2 * products
        higher = (products * products * products * (self._cubic + self._quartic * products)).sum(
            axis=1
        )
        rough = _matern(gaps) @ self._rough - _matern(own) * self._rough.sum()
        quadratic = ((self.slope + 0.5 * steps @ self.curvature) * steps).sum(axis=1)
        return np.asarray(quadratic + higher + rough + self._offset)

    def value(self, step: Array) -> float:
        return float(self.values(step[None])[0])

    def expansion(self, step: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian at a step."""
        products, away = self._steps @ step, step - self._steps
        distances = np.sqrt((away * away).sum(axis=1)) / _ROUGH_LENGTH
        pulls = self._rough * np.exp(-distances) / _ROUGH_LENGTH**2
        own = (
            self._rough.sum() * math.exp(-math.sqrt(step @ step) / _ROUGH_LENGTH) / _ROUGH_LENGTH**2
        )
        first = products * products * (3 * self._cubic + 4 * self._quartic * products)
        second = products * (6 * self._cubic + 12 * self._quartic * products)
        gradient = (
            self.slope + self.curvature @ step + first @ self._steps - pulls @ away + own * step
        )
        hessian = self.curvature + (self._steps.T * second) @ self._steps
        hessian += (away.T * (pulls / (distances * _ROUGH_LENGTH**2 + 1e-12))) @ away
        hessian -= own / (math.sqrt(step @ step) * _ROUGH_LENGTH + 1e-12) * step[:, None] * step
        hessian.flat[:: len(step) + 1] += own - pulls.sum()
        return gradient, hessian


def _matern(squares: Array) -> Array:
    distances = np.sqrt(np.maximum(squares, 0.0)) / _ROUGH_LENGTH
    return np.asarray((1 + distances) * np.exp(-distances))


def fit(
    near: Neighbours,
    frame: Array,
    known: Array,
    weights: Array,
    slope_variance: float,
    gradient: Array | None = None,
) -> Surrogate | None:
    """`known` is the curvature so far, in the frame; `gradient` is the centre's, NaN where untold.

    None if the points show no change at all.
    """
    steps, (count, dimension) = near.steps, near.steps.shape
    axes = frame / np.sqrt((frame * frame).sum(axis=1))[:, None]
    unit, told, open_slopes, kept = near.unit(), np.zeros(dimension), np.eye(dimension), _KEPT
    if gradient is not None:
        told, open_slopes = np.nan_to_num(gradient) @ frame, axes[np.isnan(gradient)]
        unit, kept = unit or float(np.linalg.norm(told)), 1.0
        if not len(open_slopes):  # changes of gradient have set the curvature better
            weights = weights * np.where(np.arange(len(weights)) <= AXIAL, 1e-6, 1.0)
    axes = np.vstack([axes, _PRINCIPAL * np.linalg.eigh(frame.T @ frame)[1].T])
    if not unit > 1e-290:
        return None
    rises, known, told = np.clip(near.rises / unit, -1e60, 1e60), known / unit, told / unit
    bends, axial = 0.5 * ((steps @ known) * steps).sum(axis=1), (steps @ axes.T) ** 2
    axial[:, :dimension] += _ALIKE * axial[:, :dimension].mean(axis=1)[:, None]
    products, to_centre = steps @ steps.T, _matern(near.squares)

    terms = np.empty((NOISE, count, count))
    np.multiply(bends[:, None], bends, out=terms[RESCALED])
    np.multiply(products, products, out=terms[CURVATURE])
    np.matmul(axial, axial.T, out=terms[AXIAL])
    np.multiply(terms[CURVATURE], products, out=terms[CUBIC])
    np.multiply(terms[CUBIC], products, out=terms[QUARTIC])
    terms[ROUGH] = _matern(near.squares[:, None] + near.squares - 2 * products)
    terms[ROUGH] -= to_centre[:, None] + (to_centre - 1)
    flat = terms.reshape(NOISE, count * count)
    noises = np.array([np.ones(count), near.squares**_DISTANCE_POWER, rises * rises])
    kernel = (weights[:NOISE] @ flat).reshape(count, count) + weights[NOISE]  # the centre's noise
    kernel.flat[:: count + 1] += weights[NOISE:] @ noises

    residuals = rises - steps @ told - kept * bends
    solved = _solve(kernel, steps @ open_slopes.T, slope_variance, residuals)
    if solved is None:
        return None
    loads, slope, precision, covariance = solved
    explained = np.append(flat @ (loads[:, None] * loads).ravel(), noises @ loads**2)
    freedom = np.append(flat @ precision.ravel(), noises @ precision.diagonal())
    explained[NOISE] += loads.sum() ** 2
    freedom[NOISE] += precision.sum()
    explained, freedom = np.maximum(weights * explained, 0), np.maximum(weights * freedom, 0)
    damping = _DAMPING * freedom / (freedom + 1) + 1e-9
    curvature = (kept + weights[RESCALED] * (bends @ loads)) * known
    curvature += 2 * weights[CURVATURE] * (steps.T * loads) @ steps
    by_axis = loads @ axial
    by_axis[:dimension] += _ALIKE * by_axis[:dimension].mean()
    curvature += 2 * weights[AXIAL] * (axes.T * by_axis) @ axes
    return Surrogate(
        unit,
        told + slope @ open_slopes,
        0.5 * (curvature + curvature.T),
        open_slopes.T @ covariance @ open_slopes,
        np.clip(np.log((explained + damping) / (freedom + damping)), -2, 2),
        steps,
        weights[CUBIC] * loads,
        weights[QUARTIC] * loads,
        weights[ROUGH] * loads,
        float(weights[ROUGH] * loads @ (1 - to_centre)),
    )


def _solve(
    kernel: Array, linear: Array, variance: float, residuals: Array
) -> tuple[Array, Array, Array, Array] | None:
    """Loads, slope, the data's precision and the slope's covariance; None if rounding ruins them.

    The slope has rows of its own, since its wide prior would swamp the kernel's small terms.
    """
    count, free = linear.shape
    scales = 1 / np.sqrt(np.abs(kernel.diagonal()) + 1e-300)
    system = np.zeros((count + free, count + free))
    system[:count, :count] = kernel * scales[:, None] * scales
    system[:count, count:] = linear * scales[:, None]
    system[count:, :count] = system[:count, count:].T
    system.flat[:: count + free + 1] += np.append(
        np.full(count, 1e-12), np.full(free, -1 / variance)
    )
    sides = np.eye(count + free, count + free + 1)
    sides[:count, -1] = residuals * scales
    try:
        solved = np.linalg.solve(system, sides)
    except np.linalg.LinAlgError:
        return None
    if not np.abs(solved[:, -1]).max(initial=0.0) < 1e100:
        return None
    precision = np.asarray(solved[:count, :count] * scales[:, None] * scales)
    covariance = np.asarray(-solved[count:, count:-1])
    return (
        np.asarray(solved[:count, -1] * scales),
        np.asarray(solved[count:, -1]),
        precision,
        covariance,
    )
