"""One measurement of a gradient by differences, along some of the axes."""

from __future__ import annotations

import attrs
import numpy as np

from asktell.methods.batch import Batch
from asktell.methods.protocol import Run
from asktell.models.arrays import Array, Indices


@attrs.define(eq=False)
class Probes:
    """A probe an axis, or one to each side; under noise or drift, then the centre twice."""

    centre: Array
    axes: Indices  # of each probe
    batch: Batch

    @classmethod
    def around(cls, centre: Array, axes: Indices, width: float, both: bool, run: Run) -> Probes:
        """A grid axis always gets both neighbours, and a choice gets other options at random."""
        axes = np.repeat(axes, 1 + (both | (run.levels[axes] > 0)))
        first_side = run.rng.choice((-1.0, 1.0), run.dimension)[axes]
        sides = np.where(np.diff(axes, prepend=-1) == 0, -first_side, first_side)
        shifts = sides * width
        if run.levels.any():
            cells = np.where(run.levels > 0, 1 / np.maximum(run.levels, 1), 0.0)[axes]
            shifts = sides * np.maximum(width, cells)
            anywhere = (centre[axes] + cells / 2 + run.rng.random(len(axes)) * (1 - cells)) % 1
            shifts = np.where(run.unordered[axes], anywhere - centre[axes], shifts)
        moves = shifts[:, None] * (axes[:, None] == np.arange(run.dimension))
        outside = np.abs(centre[axes] + shifts - 0.5) > 0.5
        if run.region is not None and len(axes):
            outside |= (run.region(centre + moves) > 0).any(axis=1)
        moves[outside] *= -1
        repeats = [centre, centre] if run.noisy or run.drift else []
        return cls(centre.copy(), axes, Batch.of(np.vstack([run.snap(centre + moves), *repeats])))

    @property
    def readings(self) -> Array:
        return self.batch.values[: len(self.axes)]

    @property
    def repeats(self) -> Array:
        return self.batch.values[len(self.axes) :]

    def slopes(self, value: float, run: Run) -> Array:
        """The gradient, given the centre's value; 0 along axes that offer no way down."""

        def by_axis(terms: Array) -> Array:
            return np.bincount(self.axes, terms, run.dimension).astype(float)

        failed = np.isinf(self.readings)
        offsets = self.batch.reached[np.arange(len(self.axes)), self.axes] - self.centre[self.axes]
        rises = np.where(failed, 0.0, self.readings - value)
        spans = by_axis(np.where(failed, 0.0, offsets**2))
        slopes = by_axis(offsets * rises) / np.where(spans > 0, spans, 1.0)
        intended = self.batch.points[np.arange(len(self.axes)), self.axes] - self.centre[self.axes]
        toward_failure = by_axis(failed * intended) * slopes < 0
        settled_on_grid = (run.levels > 0) & (by_axis(1.0 * (rises < 0)) == 0)
        return np.where(toward_failure | settled_on_grid | run.unordered, 0.0, slopes)
