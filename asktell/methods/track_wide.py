"""Following a well in more dimensions than a filter can afford: one random line at a time.

Readings at c + u, c and c - u give the slope and the curvature along u, and the centre c takes a
Newton step. Steps that agree from line to line build up a velocity. The probe grows while noise
hides the curvature, or while the steps are longer than it is.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.methods.protocol import Estimate, Result, Run
from asktell.models.arrays import Array, Indices

_FINEST, _WIDEST = 1e-4, 0.2  # along one axis
_MEMORY = 30  # lines
_MOST_OPEN = 64  # lines


@attrs.define(eq=False)
class Line:
    direction: Array  # signs
    size: float
    tickets: list[int]
    values: list[float]


@attrs.define(eq=False)
class WideFollower:
    axes: Indices
    origin: Array
    velocity: Array
    size: float  # of a probe, along each axis
    level: float = math.inf
    bend: float = 0.0  # the mean second difference, for a probe of size 1
    scatter: float = 0.0  # the variance of one second difference
    signal: float = 0.0  # the mean square of a first difference, for a probe of size 1
    count: int = 0
    lines: list[Line] = attrs.Factory(list)

    @classmethod
    def at(cls, point: Array, axes: Indices, radius: float) -> WideFollower:
        size = radius / math.sqrt(max(len(axes), 1))
        return cls(axes.copy(), point.copy(), np.zeros(len(axes)), size)

    @property
    def doubt(self) -> float:
        return self.noise

    def covers(self, result: Result, run: Run) -> bool:
        return any(result.ticket in line.tickets for line in self.lines)

    def move_to(self, point: Array, value: float, excess: float, alike: bool) -> None:
        self.origin, self.level, self.lines = point.copy(), value, []

    @property
    def noise(self) -> float:
        return math.sqrt(self.scatter / 6)

    def advance(self, ticks: float) -> None:
        self.origin[self.axes] = np.clip(self.origin[self.axes] + ticks * self.velocity, 0, 1)

    def estimate(self) -> Estimate:
        return Estimate(self.origin.copy(), self.level, self.noise)

    def probe(self, run: Run) -> Array:
        if not self.lines or len(self.lines[-1].tickets) == 3:
            signs = np.where(run.rng.random(len(self.axes)) < 0.5, -1.0, 1.0)
            size = (
                self.size
                if run.reach is None
                else min(self.size, 0.4 * run.reach[self.axes].min(initial=1.0))
            )
            levels = run.levels[self.axes]
            if levels.any():  # a gridded axis moves by whole steps, and so only now and then
                steps = np.where(levels > 0, np.maximum(1 / (np.maximum(levels, 1) * size), 1), 1)
                signs *= steps * (run.rng.random(len(levels)) * steps**2 < 1)
            self.lines = [*self.lines[-_MOST_OPEN:], Line(signs, size, [], [math.nan] * 3)]
        line, point = self.lines[-1], self.origin.copy()
        point[self.axes] += (1 - len(line.tickets)) * line.size * line.direction
        line.tickets.append(run.ticket)
        return point

    def observe(self, result: Result, ticks: float, run: Run) -> float:
        for line in self.lines:
            if result.ticket in line.tickets:
                line.values[line.tickets.index(result.ticket)] = result.value
                if not any(map(math.isnan, line.values)):
                    self.lines.remove(line)
                    self._step(line)
                break
        return 0.0

    def _step(self, line: Line) -> None:
        ahead, middle, behind = line.values
        move = line.size * line.direction
        if math.inf in line.values:
            if min(ahead, behind) < middle:
                self.origin[self.axes] += move if ahead < behind else -move
            self.size = max(0.8 * self.size, _FINEST)
            return
        self.count, self.level = self.count + 1, middle
        weight, square = 1 / min(self.count, _MEMORY), line.size**2
        first, second = (ahead - behind) / 2, ahead + behind - 2 * middle
        surprise = second - self.bend * square
        if self.count > 3:
            bound = 4 * math.sqrt(self.scatter) + 0.1 * abs(self.bend) * square
            surprise = min(max(surprise, -bound), bound) if bound else surprise
        self.bend += weight * surprise / square
        self.scatter += weight * (surprise**2 * (self.count > 1) - self.scatter)
        self.signal += weight * (first**2 - self.signal)
        if not self.signal:
            self.size = min(1.5 * self.size, _WIDEST)
            return
        bend = math.hypot(self.bend * square, math.sqrt(self.scatter * weight))
        trust = max(1 - self.scatter / 12 / self.signal, 0.25)
        step = -trust * first / max(bend, math.sqrt(self.signal), abs(first) / 2)
        self.origin[self.axes] = np.clip(self.origin[self.axes] + step * move, 0, 1)
        dimension = len(self.axes)
        self.velocity += (step * move / 15 - self.velocity / 20) / dimension
        hidden = self.bend * square < 0.5 * math.sqrt(self.scatter)
        grow = hidden or self.signal * dimension > 2 * bend**2
        self.size = min(max(self.size * (1.05 if grow else 0.95), _FINEST), _WIDEST)
