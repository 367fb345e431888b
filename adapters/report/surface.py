"""A regression of the objective on the trials around the recommended point."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.models.arrays import Array, Indices

_MOST_TERMS = 500
_ROWS_FITTED = 1500
_SPARE_ROWS = 1.5  # rows for each term, at least
_WORST_CONDITION = 1e13  # of the normal equations
_LEAST_EXPLAINED = 0.3
_DRAWS = 40


@attrs.frozen(eq=False)
class Surface:
    """Axis 0 of each array: the fit, then draws from its uncertainty."""

    slopes: Array
    curvatures: Array  # Hessians
    offsets: Array  # one for each flag
    crossed: bool  # whether it has the terms that couple two axes
    explained: float  # the share of the variance, each trial predicted without itself
    count: int


def fit_surface(
    offsets: Array, flags: Array, values: Array, order: Indices, moves: Array
) -> Surface | None:
    """The best fit to the first so many rows in `order`, or None if no fit explains the values.

    `offsets` are measured from the point of interest; `flags` mark the options of choices.
    The fit is to be read at `moves` along the first axes.
    """
    axes = offsets.shape[1]
    for crossed in (True, False):
        terms = 1 + flags.shape[1] + axes + (axes * (axes + 1) // 2 if crossed else axes)
        fits, count = [], len(order)
        while terms <= _MOST_TERMS and count >= _SPARE_ROWS * terms + 2:
            rows = order[:count]
            if count > _ROWS_FITTED:  # not by a stride, which could fall in step with the method
                rows = np.random.default_rng(0).choice(rows, _ROWS_FITTED, replace=False)
            with np.errstate(all="ignore"):
                fit = _fitted(offsets[rows], flags[rows], values[rows], crossed)
            if fit and fit.explained > _LEAST_EXPLAINED:
                fits.append(fit)
            count = int(count / (3 if count > _ROWS_FITTED else 1.6))
        if fits:
            return min(fits, key=lambda fit: 1 - fit.explained + _doubt(fit, moves))
    return None


def _doubt(fit: Surface, moves: Array) -> float:
    """The relative variance of the changes that it predicts over these moves.

    The tight cluster where a search ends is fitted well, but says little of a longer move.
    """
    count = len(moves)
    bends = fit.curvatures.diagonal(axis1=1, axis2=2)[:, :count]
    changes = np.hstack([fit.slopes[:, :count] * moves, bends * moves**2 / 2])
    size = np.abs(changes).max(initial=0.0)
    if not 0 < size < np.inf:
        return 0.0
    changes /= size
    return float(changes[1:].var(axis=0).sum() / (changes**2).sum(axis=1).mean())


def _fitted(offsets: Array, flags: Array, values: Array, crossed: bool) -> Surface | None:
    count, axes = offsets.shape
    middle, spread = offsets.mean(axis=0), offsets.std(axis=0)
    size = np.abs(values - np.median(values)).max()
    if not size or not np.isfinite(size) or (spread < 1e-12).any():
        return None
    z, y = (offsets - middle) / spread, (values - np.median(values)) / size
    first, second = np.triu_indices(axes) if crossed else (np.arange(axes),) * 2
    bends = np.array([len(np.unique(column)) > 2 for column in z.T], bool)
    kept = (first != second) | bends[first]  # two levels show no curvature
    first, second = first[kept], second[kept]
    design = np.hstack([np.ones((count, 1)), z, z[:, first] * z[:, second], flags])
    strengths, basis = np.linalg.eigh(design.T @ design)
    if not strengths[0] * _WORST_CONDITION > strengths[-1]:
        return None
    root = basis / np.sqrt(strengths)
    whitened = design @ root
    projection = whitened.T @ y
    residuals = y - whitened @ projection
    left_out = residuals / np.maximum(1 - (whitened**2).sum(axis=1), 1e-6)
    explained = 1 - np.mean(left_out**2) / y.var()
    # Each row's own error, since a misfit is far larger at the rim than in the middle.
    errors = np.random.default_rng(0).standard_normal((_DRAWS, count)) * left_out
    draws = size * (projection + np.vstack([np.zeros(count), errors]) @ whitened) @ root.T
    halves = np.zeros((len(draws), axes, axes))
    halves[:, first, second] = draws[:, 1 + axes : 1 + axes + len(first)]
    curvatures = (halves + halves.transpose(0, 2, 1)) / np.outer(spread, spread)
    slopes = draws[:, 1 : 1 + axes] / spread - curvatures @ middle
    if not (np.isfinite(slopes).all() and np.isfinite(curvatures).all()):
        return None
    flagged = draws[:, 1 + axes + len(first) :]
    return Surface(slopes, curvatures, flagged, crossed, float(explained), count)
