"""Which parameters matter, and Gelfand and Tsetlin's essential and inessential directions.

In their terms the steep directions are inessential: any descent settles them at once. The few
flat ones along the floor of the ravine are essential, since that is where the search is decided.
"""

from __future__ import annotations

import attrs
import numpy as np

from asktell.adapters.report.surface import Surface, fit_surface
from asktell.adapters.report.view import View
from asktell.models.arrays import Array, Indices, Mask

MOVE = 0.1  # of a parameter's range
RAVINE_RATIO = 10.0
_FEWEST_TRIALS = 8
_MOST_RANKED = 5000
_MOST_BINS = 8


@attrs.frozen
class Effect:
    size: float
    error: float


@attrs.frozen
class Direction:
    weights: dict[str, float]  # a unit vector in shares of the ranges, largest entry first
    effect: Effect
    essential: bool | None  # None where there is no ravine


@attrs.frozen
class Influence:
    """With a surface, an effect is a change of the objective; without, a share of variance."""

    parameters: dict[str, Effect]  # largest first
    directions: list[Direction]  # steepest first
    surface: Surface | None


def influence_of(view: View) -> Influence | None:
    """None while there are too few results, or they are all alike."""
    space = view.setup.space
    rows = np.flatnonzero(view.told & ((view.x >= space.low) & (view.x <= space.high)).all(axis=1))
    if len(rows) < _FEWEST_TRIALS or view.recommendation is None:
        return None
    x, values = view.x[rows], view.values[rows]
    varied = np.flatnonzero(np.ptp(x[:, space.free], axis=0))
    if not len(varied) or not np.ptp(values):
        return None
    with np.errstate(all="ignore"):
        found = _from_surface(view, rows, varied)
    if found is None:
        names = [space.names[axis] for axis in space.free[varied]]
        shares = _rank_shares(x[:, space.free[varied]], values, space.choices[space.free[varied]])
        found = Influence(dict(zip(names, shares, strict=True)), [], None)
    ranked = sorted(found.parameters.items(), key=lambda item: -item[1].size)
    return attrs.evolve(found, parameters=dict(ranked))


def _from_surface(view: View, rows: Indices, varied: Indices) -> Influence | None:
    assert view.recommendation is not None
    space, x, centre = view.setup.space, view.x[rows], view.recommendation.x
    is_choice = space.choices[space.free[varied]]
    numeric, choices = varied[~is_choice], space.free[varied[is_choice]]
    offsets = (space.to_unit(x) - space.to_unit(centre))[:, numeric]
    others = [(a, o) for a in choices for o in np.unique(x[:, a]) if o != centre[a]]
    if len(others) > len(rows) / 2 or len(others) > 200:
        return None
    flags = np.array([x[:, axis] == option for axis, option in others], float)
    order = np.argsort((offsets**2).sum(axis=1), kind="stable")
    if view.setup.drift:  # the newest trials, with time as one more axis
        order, age = np.arange(len(rows))[::-1], view.when[rows] - view.when[rows[-1]]
        if age.any():
            offsets = np.column_stack([offsets, age / -age[0]])
    levels = space.levels[numeric]
    moves = np.where(levels > 0, np.maximum(MOVE, 1 / np.maximum(levels, 1)), MOVE)
    surface = fit_surface(offsets, flags.reshape(-1, len(rows)).T, view.values[rows], order, moves)
    if surface is None:
        return None
    count = len(numeric)
    slopes, curvatures = surface.slopes[:, :count], surface.curvatures[:, :count, :count]
    names = [space.names[axis] for axis in space.free[numeric]]
    own = _effects(slopes * moves, curvatures.diagonal(axis1=1, axis2=2) * moves**2)
    parameters = dict(zip(names, own, strict=True))
    for axis in choices:
        switches = surface.offsets[:, [a == axis for a, _ in others]]
        error = switches[1:].std(axis=0).mean()
        parameters[space.names[axis]] = Effect(float(np.abs(switches[0]).mean()), float(error))
    directions = _directions(slopes, curvatures, names) if surface.crossed and count > 1 else []
    effects = [*parameters.values(), *(direction.effect for direction in directions)]
    if not np.isfinite([effect.size + effect.error for effect in effects]).all():
        return None
    return Influence(parameters, directions, surface)


def _effects(slopes: Array, bends: Array) -> list[Effect]:
    """The mean size of the change over a move forward and a move back, for each column."""
    sizes = np.maximum(np.abs(slopes[0]), np.abs(bends[0]) / 2)
    errors = np.maximum(slopes[1:].std(axis=0), bends[1:].std(axis=0) / 2)
    return list(map(Effect, sizes.tolist(), errors.tolist()))


def _directions(slopes: Array, curvatures: Array, names: list[str]) -> list[Direction]:
    basis = np.linalg.eigh(curvatures[0])[1]
    bends = (basis * (curvatures @ basis)).sum(axis=1)
    effects = _effects(slopes @ basis * MOVE, bends * MOVE**2)
    order = sorted(range(len(names)), key=lambda index: -effects[index].size)
    steep = _steep_count([effects[index] for index in order])
    directions = []
    for place, index in enumerate(order):
        vector = basis[:, index]
        leading = np.argsort(-np.abs(vector), kind="stable")
        weights = {names[i]: float(vector[i] * np.sign(vector[leading[0]])) for i in leading}
        directions.append(Direction(weights, effects[index], place >= steep if steep else None))
    return directions


def _steep_count(effects: list[Effect]) -> int:
    """How many come before the first wide gap, or else the widest; 0 if none is surely flat."""
    sizes = np.array([effect.size for effect in effects])
    ceilings = np.array([effect.size + effect.error for effect in effects]) + 1e-12 * sizes[0]
    ceilings = np.maximum.accumulate(ceilings[::-1])[::-1]
    if not sizes[0] - effects[0].error >= RAVINE_RATIO * ceilings[-1]:
        return 0
    return 1 + int(np.argmax(np.minimum(sizes[:-1] / ceilings[1:], RAVINE_RATIO)))


def _rank_shares(x: Array, values: Array, choices: Mask) -> list[Effect]:
    """For each column, the share of the variance of the values' ranks that its bins explain."""
    if len(values) > _MOST_RANKED:
        rows = np.random.default_rng(0).choice(len(values), _MOST_RANKED, replace=False)
        x, values = x[rows], values[rows]
    count, ranks = len(values), _ranks(values)
    ranks -= ranks.mean()
    bins, total = min(_MOST_BINS, max(2, count // 8)), max(float(ranks @ ranks), 1e-9)
    shares = []
    for column, is_choice in zip(x.T, choices, strict=True):
        labels = column if is_choice else _ranks(column) * bins // count
        _, groups, sizes = np.unique(labels, return_inverse=True, return_counts=True)
        within = 1 - (np.bincount(groups, ranks) ** 2 / sizes).sum() / total
        spare = count - len(sizes)  # the correction for what chance alone would explain
        share = max(0.0, 1 - within * (count - 1) / spare) if spare else 0.0
        error = np.sqrt(2 * (len(sizes) - 1) + 4 * count * share) * (1 - share) / count
        shares.append(Effect(float(share), float(error)))
    return shares


def _ranks(numbers: Array) -> Array:
    ordered = np.sort(numbers)
    ends = np.searchsorted(ordered, numbers) + np.searchsorted(ordered, numbers, "right")
    return (ends - 1) / 2
