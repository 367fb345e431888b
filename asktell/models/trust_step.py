"""The lowest point of a model within a ball, the cube, and planes that keep off failures."""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.models.arrays import Array
from asktell.models.surrogate import Surrogate

_MOST_CORNERS = 12  # turns along the walls; it bounds the cost of a step


@attrs.frozen(eq=False)
class Walls:
    """Steps s must keep rows·s ≤ room."""

    rows: Array
    room: Array

    @classmethod
    def around(cls, centre: Array, frame: Array, more: tuple[Array, Array] | None = None) -> Walls:
        """The cube's faces, and perhaps more rows and their room."""
        rows, room = [frame, -frame], [1 - centre, centre]
        if more is not None:
            rows.append(more[0])
            room.append(more[1])
        normals = np.concatenate(rows)
        lengths = np.sqrt((normals * normals).sum(axis=1))
        return cls(normals / lengths[:, None], np.concatenate(room) / lengths)

    def overshoots(self, steps: Array) -> Array:
        """How far each row lies beyond its worst wall."""
        return np.asarray((steps @ self.rows.T - self.room).max(axis=1, initial=0.0))


def in_ball(slope: Array, curvature: Array, radius: float) -> Array:
    """Minimize slope·s + ½ s·curvature·s, by Newton's method on Moré and Sorensen's equation."""
    size = math.sqrt(slope @ slope)
    if not size:
        return np.zeros(len(slope))
    bends, axes = np.linalg.eigh(curvature)
    parts = slope @ axes
    shift = max(float((np.abs(parts) / radius - bends).max()), 0.0)
    shifted = np.maximum(bends + shift, 1e-12 * size / radius)
    for _ in range(20):
        step = -parts / shifted
        length = math.sqrt(step @ step)
        if length <= 1.01 * radius:
            break
        shifted += (length / radius - 1) * length**2 / (step @ (step / shifted))
    return np.asarray(axes @ step)


def within_walls(slope: Array, curvature: Array, walls: Walls, radius: float) -> Array:
    """Head for the ball's best point; at a wall, go on along it."""
    step, goal = np.zeros(len(slope)), in_ball(slope, curvature, radius)
    held = np.zeros(len(walls.room), dtype=bool)
    for turn in range(_MOST_CORNERS):
        blocking = ~held & (walls.rows @ goal > walls.room)
        if not blocking.any():
            return goal
        rows = walls.rows[blocking]
        room = np.maximum(walls.room[blocking] - rows @ step, 0.0)
        shares = room / np.maximum(rows @ (goal - step), room + 1e-300)
        step = step + shares.min() * (goal - step)
        held[np.flatnonzero(blocking)[shares <= shares.min() + 1e-9]] = True
        if held.sum() >= len(slope) or turn + 1 == _MOST_CORNERS:
            break
        along = np.linalg.qr(walls.rows[held].T, mode="complete")[0][:, held.sum() :]
        across = step - along @ (step @ along)
        if (left := radius**2 - across @ across) < 1e-9:
            break
        reduced = (slope + curvature @ across) @ along, along.T @ curvature @ along
        goal = across + along @ in_ball(*reduced, math.sqrt(left))
    return step


def best_step(model: Surrogate, walls: Walls, radius: float, rounds: int) -> tuple[Array, float]:
    """A step and the model's value there. Later rounds follow its terms beyond the quadratic."""
    step = within_walls(*model.expansion(np.zeros(len(model.slope))), walls, radius)
    value = model.value(step)
    for _ in range(2):
        if value >= 0:
            step = 0.4 * step
            value = model.value(step)
    for _ in range(rounds):
        gradient, hessian = model.expansion(step)
        move = within_walls(gradient - hessian @ step, hessian, walls, radius) - step
        if move @ move < 4e-4 * (step @ step):
            break
        candidates = step + np.array([move, 0.35 * move])
        values = model.values(candidates)
        if not values.min() < value:
            break
        chosen = int(values[0] >= value)
        step, value = candidates[chosen], float(values[chosen])
    return step, value
