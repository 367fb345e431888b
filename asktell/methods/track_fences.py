"""What hems a tracker in, as flat fences: bounds, the region, measured limits and failures."""

from __future__ import annotations

import numpy as np

from asktell.methods.protocol import Run
from asktell.models.arrays import Array, Indices

_NUDGE = 1e-6
_MARGIN = 2.0  # deviations of a limit's misfit
_FAILURE_MEMORY = 60  # readings


def fences(point: Array, axes: Indices, run: Run) -> tuple[Array, Array]:
    """Unit normals and the room along each: a step along `axes` must keep normals·step ≤ room."""
    each = np.eye(len(axes))
    parts = [(each, 1 - point[axes]), (-each, point[axes])]
    if run.region is not None:
        nudged = np.tile(point, (len(axes) + 1, 1))
        nudged[np.arange(1, len(nudged)), axes] += _NUDGE
        slacks = run.region(nudged)
        parts.append(_unit((slacks[1:] - slacks[0]).T / _NUDGE, -slacks[0]))
    if run.limits:
        parts += _limits(point, axes, run)
    if (run.history.values[-_FAILURE_MEMORY:] == np.inf).any():
        parts += _failures(point, axes, run)
    normals, rooms = zip(*parts, strict=True)
    return np.concatenate(normals), np.concatenate(rooms)


def _unit(normals: Array, room: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(normals, axis=1)
    near = lengths * 1e3 > np.abs(room)
    return normals[near] / lengths[near, None], room[near] / lengths[near]


def _limits(point: Array, axes: Indices, run: Run) -> list[tuple[Array, Array]]:
    """Planes through the latest slacks, with a trend in time; near readings count for most."""
    history = run.history
    rows = np.flatnonzero(history.succeeded)[-6 * len(axes) - 12 :]
    if len(rows) < len(axes) + 3:
        return []
    offsets = history.points[rows] - point
    squares = (offsets**2).sum(axis=1)
    radius = float(np.sqrt(np.median(squares))) or 1.0
    times = history.times[rows] - history.times[rows].max()
    design = np.column_stack(
        [np.ones(len(rows)), times / (np.ptp(times) or 1.0), offsets[:, axes] / radius]
    )
    weights, slacks = 1 / (1 + squares / radius**2)[:, None] ** 2, history.slacks[rows]
    ridge = np.diag([0.0, 1e-3] + [1e-8] * len(axes))
    fitted = np.linalg.solve(design.T @ (weights * design) + ridge, design.T @ (weights * slacks))
    misfit = np.sqrt((weights * (design @ fitted - slacks) ** 2).sum(axis=0) / weights.sum())
    return [_unit(fitted[2:].T / radius, -fitted[0] - _MARGIN * misfit)]


def _failures(point: Array, axes: Indices, run: Run) -> list[tuple[Array, Array]]:
    """A fence before the latest failures, if they lie to one side of the successes."""
    offsets = (run.history.points[-_FAILURE_MEMORY:] - point)[:, axes]
    failed = run.history.values[-_FAILURE_MEMORY:] == np.inf
    if not 2 <= failed.sum() < len(failed):
        return []
    normal = offsets[failed].mean(axis=0) - offsets[~failed].mean(axis=0)
    if not normal.any():
        return []
    normal /= np.linalg.norm(normal)
    depths = offsets @ normal
    edge = float(np.quantile(depths[failed], 0.25))
    if (depths[~failed] > edge).mean() > 0.15:  # accidents, which happen anywhere
        return []
    return [(normal[None], np.array([edge]))]
