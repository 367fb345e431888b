"""A local search that models every limit like the objective, and so lands exactly on an edge.

It is a trust-region form of sequential quadratic programming on interpolation models, in the line
of Powell's COBYLA and Ragonneau and Zhang's COBYQA. It differs from them in three ways. It starts
from linear models, d + 1 points. Its models draw on the whole shared history. And each step aims
inside a limit by the error of the last prediction, so that it yields feasible points as it goes.

Phases: STEPPING takes the step that the models promise most of; MENDING follows a poor step, and
probes where the slopes are least known before it lets the radius shrink; CONVERGED is the end.

Choices stay as they start. A stepped axis is frozen once the radius is below its grid's.
"""

from __future__ import annotations

import enum

import attrs
import numpy as np

from asktell.methods.protocol import Result, Run
from asktell.models.arrays import Array, Indices
from asktell.models.responses import Design, Responses, merit

_LARGEST_RADIUS, _SMALLEST_RADIUS = 0.5, 1e-8
_UNKNOWN, _POORLY_KNOWN = 1e5, 20.0  # variances of a slope
_PROBE = 0.6  # radii
_POOR, _GOOD = 0.1, 0.7  # shares of the promised gain


class Phase(enum.Enum):
    STEPPING = enum.auto()
    MENDING = enum.auto()
    CONVERGED = enum.auto()


@attrs.define(eq=False)
class Promise:
    """What the models said of a step."""

    ticket: int
    point: Array
    outputs: Array
    merit_before: float
    length: float  # in the cube
    sizes: Array
    weight: float


def outputs_of(run: Run, points: Array, objectives: Array | float, slacks: Array) -> Array:
    """The objective, the measured slacks and the region's, for one result or rows of them."""
    known = [] if run.region is None else [run.region(points)]
    return np.concatenate([np.asarray(objectives)[..., None], slacks, *known], axis=-1)


@attrs.define(eq=False)
class Sqp:
    centre: Array
    outputs: Array  # measured at the centre
    radius: float
    curvatures: Array
    errors: Array  # of the last prediction, over its step's squared length
    phase: Phase = Phase.STEPPING
    sizes: Array | None = None  # with `weight`, the merit function in force
    weight: float = 1.0
    promise: Promise | None = None
    probes: int = 0  # since the last step

    @classmethod
    def at(cls, centre: Array, outputs: Array, radius: float) -> Sqp:
        curvatures = np.zeros((len(outputs), len(centre), len(centre)))
        return cls(centre.copy(), outputs.copy(), radius, curvatures, np.zeros(len(outputs)))

    def ask(self, run: Run) -> Array | None:
        """The next point; None once converged."""
        while self.phase is not Phase.CONVERGED:
            axes = np.flatnonzero(
                ~run.unordered & ((run.levels == 0) | (run.levels * self.radius >= 0.5))
            )
            if not len(axes) or self.radius < _SMALLEST_RADIUS:
                self.phase = Phase.CONVERGED
                break
            design, models = self._fit(run, axes)
            variance, direction = design.least_known()
            needs_probe = variance > (_UNKNOWN if self.phase is Phase.STEPPING else _POORLY_KNOWN)
            if self.promise is not None or (needs_probe and self.probes < 2 * len(axes) + 2):
                return self._probe(run, axes, design, models, direction)
            if self.phase is Phase.MENDING:
                self.phase, self.probes = Phase.STEPPING, 0
                self.radius /= 2
                continue
            point = self._step(run, axes, models)
            if point is not None:
                return point
            if variance > _POORLY_KNOWN:
                self.phase = Phase.MENDING
            self.radius /= 5
        return None

    def tell(self, result: Result, run: Run) -> None:
        promise = self.promise if self.promise and self.promise.ticket == result.ticket else None
        outputs = outputs_of(run, result.point, result.objective, result.slacks)
        if promise is not None:
            self.promise, self.probes = None, 0
            self._judge(promise, None if result.failed else outputs)
        if self.sizes is not None and not result.failed:
            change = np.append(outputs[0] - self.outputs[0], outputs[1:])
            if merit(change, self.sizes, self.weight) < self._merit_here():
                self.centre, self.outputs = result.point, outputs

    def _merit_here(self) -> float:
        assert self.sizes is not None
        return float(merit(np.append(0.0, self.outputs[1:]), self.sizes, self.weight))

    def _judge(self, promise: Promise, outputs: Array | None) -> None:
        share = -1.0
        if outputs is not None:
            self.errors = np.abs(outputs - promise.outputs) / promise.length**2
            promised, got = merit(
                np.array([promise.outputs, outputs]), promise.sizes, promise.weight
            )
            share = (promise.merit_before - got) / max(promise.merit_before - promised, 1e-300)
        if share < _POOR:
            self.phase = Phase.MENDING
            self.radius = min(self.radius, max(2 * promise.length, self.radius / 4))
        else:
            growth = 2.0 if share > _GOOD else 1.0
            self.radius = min(max(growth * promise.length, self.radius / 2), _LARGEST_RADIUS)

    def _steps_to(self, points: Array, axes: Indices) -> tuple[Array, Array]:
        """Steps along the moving axes, and their lengths: inf off this slice, and at the centre."""
        offsets = (points - self.centre) / self.radius
        lengths = np.linalg.norm(offsets[:, axes], axis=1)
        off_slice = np.abs(np.delete(offsets, axes, axis=1)).sum(axis=1) * self.radius > 1e-12
        return offsets[:, axes], np.where(off_slice | (lengths < 1e-6), np.inf, lengths)

    def _fit(self, run: Run, axes: Indices) -> tuple[Design, Responses]:
        history, count = run.history, len(axes)
        steps, lengths = self._steps_to(history.points, axes)
        usable = np.flatnonzero(history.succeeded & (lengths < 1e3))
        wanted = min((count + 1) * (count + 4) // 2, 2 * count + 50)
        rows = usable[np.argsort(lengths[usable], kind="stable")[:wanted]]
        outputs = outputs_of(
            run, history.points[rows], history.objectives[rows], history.slacks[rows]
        )
        design, block = Design(steps[rows]), (slice(None), axes[:, None], axes)
        known = np.ascontiguousarray(self.curvatures[block]) * self.radius**2
        models = design.fit(self.outputs, outputs - self.outputs, known)
        if len(rows) > count:
            self.curvatures[block] = models.curvatures / self.radius**2
        return design, models

    def _cuts(self, run: Run, axes: Indices) -> Array:
        """Planes halfway to the nearest failures."""
        steps, lengths = self._steps_to(run.history.points[~run.history.succeeded], axes)
        near = np.argsort(lengths, kind="stable")[: 2 * len(axes)]
        near = near[lengths[near] < 2 * np.sqrt(len(axes))]
        return np.asarray(2 * steps[near] / lengths[near, None] ** 2)

    def _moved(self, run: Run, origin: Array, axes: Indices, step: Array) -> Array:
        point = origin.copy()
        point[axes] += self.radius * step
        return run.snap(point)

    def _step(self, run: Run, axes: Indices, models: Responses) -> Array | None:
        """None if the models promise nothing."""
        low = np.maximum(-1.0, -self.centre[axes] / self.radius)
        high = np.minimum(1.0, (1 - self.centre[axes]) / self.radius)
        cuts, sizes = self._cuts(run, axes), models.sizes()
        step, pull = models.best_step(low, high, cuts)
        aimed = self._aimed_inside(models, sizes, float(np.abs(step).max()))
        if ((aimed.at(step)[1:] > 0) & (aimed.levels > models.levels)[1:]).any():
            step, pull = aimed.best_step(low, high, cuts)
        self.sizes, self.weight = sizes, max(2 * pull, 0.3 * self.weight, 0.1)
        if run.levels[axes].any():
            step = self._on_grid(run, axes, aimed, step, (low, high, cuts))
        point = self._moved(run, self.centre, axes, step)
        outputs, length = models.at(step), float(np.abs(step).max()) * self.radius
        gain = self._merit_here() - merit(
            outputs - np.eye(len(sizes))[0] * self.outputs[0], sizes, self.weight
        )
        if gain <= 1e-6 or length < 1e-13:
            return None
        before = float(merit(self.outputs, sizes, self.weight))
        self.promise = Promise(
            run.ticket, point.copy(), outputs, before, length, sizes.copy(), self.weight
        )
        return point

    def _aimed_inside(self, models: Responses, sizes: Array, length: float) -> Responses:
        error = self.errors * (length * self.radius) ** 2
        margins = np.minimum(error, 0.02 * length * sizes) + 1e-6 * length * sizes
        # The two sides of a band, such as an equality, must not close on each other.
        normals = models.slopes / sizes[:, None]
        opposed = np.abs(normals[:, None] + normals[None]).max(axis=2) < 1e-6
        opposed[0] = opposed[:, 0] = False
        gaps = -(models.levels / sizes)
        widths = np.where(opposed, gaps[:, None] + gaps[None], np.inf).min(axis=1)
        margins = np.minimum(margins, 0.45 * np.maximum(widths, 0) * sizes)
        margins[0] = 0.0
        return attrs.evolve(models, levels=models.levels + margins)

    def _on_grid(
        self,
        run: Run,
        axes: Indices,
        models: Responses,
        step: Array,
        box: tuple[Array, Array, Array],
    ) -> Array:
        """The best of a few roundings, each with the continuous axes set anew."""
        assert self.sizes is not None
        low, high, cuts = box
        gridded = run.levels[axes] > 0
        cells = gridded / (np.maximum(run.levels[axes], 1) * self.radius)
        candidates: dict[bytes, Array] = {}
        for attempt in range(16 if gridded.all() else 3):
            dither = cells * run.rng.uniform(-0.5, 0.5, len(axes)) * bool(attempt)
            rounded = (self._moved(run, self.centre, axes, step + dither) - self.centre)[
                axes
            ] / self.radius
            if (key := rounded[gridded].tobytes()) not in candidates:
                if not gridded.all():
                    pinned = np.where(gridded, rounded, low), np.where(gridded, rounded, high)
                    rounded = models.best_step(*pinned, cuts)[0]
                candidates[key] = rounded
        sizes = self.sizes
        return min(
            candidates.values(), key=lambda s: float(merit(models.at(s), sizes, self.weight))
        )

    def _probe(
        self, run: Run, axes: Indices, design: Design, models: Responses, direction: Array
    ) -> Array:
        """A point where slopes are least known; while a step is pending, beside that step."""
        origin = self.centre if self.promise is None else self.promise.point
        if run.pending:
            steps, lengths = self._steps_to(np.array(run.pending), axes)
            steps = (
                np.vstack([design.steps, steps[lengths < 1e3]])
                - (origin - self.centre)[axes] / self.radius
            )
            direction = Design(steps[np.abs(steps).max(axis=1) > 1e-6]).least_known()[1]
        self.probes += 1
        if self.probes > len(axes):  # bounds, grids or failures have spoilt the first ones
            direction = direction + 0.5 * run.rng.standard_normal(len(axes))
        cells = (run.levels[axes] > 0) / (np.maximum(run.levels[axes], 1) * self.radius)
        step = direction * np.maximum(_PROBE, cells)
        cuts, sizes = self._cuts(run, axes), models.sizes()

        def drawback(point: Array) -> tuple[float, ...]:
            taken = (point - origin)[axes] / self.radius
            barred = (cuts @ taken > 1).any() or (
                run.region is not None and run.region(point).max() > 0
            )
            stunted = taken @ step < 0.5 * step @ step
            change = models.at(taken) - np.eye(len(sizes))[0] * self.outputs[0]
            return bool(stunted), bool(barred), round(float(merit(change, sizes, self.weight)), 6)

        return min((self._moved(run, origin, axes, sign * step) for sign in (1, -1)), key=drawback)
