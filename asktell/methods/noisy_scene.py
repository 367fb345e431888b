"""What the models make of one neighbourhood: the objective, the limits, and where trials fail."""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.methods.protocol import Estimate, Run
from asktell.models import field_trend
from asktell.models.arrays import Array, Indices, Mask
from asktell.models.field import squared_ranges
from asktell.models.field_fit import spread
from asktell.models.field_frame import Frame
from asktell.models.field_search import polish
from asktell.models.field_trend import TrendField
from asktell.models.sites import Sites

MOST_ROWS = 300
_FARTHEST = 40.0  # squared radii of the ellipsoid
_LIMIT_ROWS, _MOST_LIMITS, _FAILURES = 80, 6, 60
_STATED_REPEATS = 20.0  # what a stated noise level is worth
_CAUTION = 0.5  # standard deviations added to the mean, which keep the optimum near the data
_MARGIN = 2.0  # standard deviations by which a recommendation must clear a limit
_FINE, _BARRED = 3.0, 30.0  # in rises: for a typical violation, and for a point that is ruled out


@attrs.define(eq=False)
class Neighbourhood:
    """The readings, and the ellipsoid and the scale of values at which they are looked at."""

    sites: Sites
    centre: Array
    covariance: Array
    logs: Array  # the parameters of a TrendField: a row for the objective, and one for each limit
    floor: float = 0.0  # the lowest value, as far as is known
    rise: float = 1.0  # how far above the floor trials are meant to lie

    @classmethod
    def around(cls, centre: Array, width: float, limits: int) -> Neighbourhood:
        sites, logs = Sites.empty(len(centre), limits), np.tile(field_trend.USUAL, (1 + limits, 1))
        return cls(sites, centre.copy(), width**2 * np.eye(len(centre)), logs)


class Scene:
    """Built afresh for each decision. Heights are in rises above the floor."""

    def __init__(self, place: Neighbourhood, run: Run, refits: int = 0) -> None:
        self._place, self._run, sites = place, run, place.sites
        self.frame = Frame(place.centre, place.covariance, run.levels, run.unordered)
        embedded = self.frame.embed(sites.points)
        self.radii = (embedded * embedded).sum(axis=1)
        wanted = max(int((self.radii < _FARTHEST).sum()), (run.dimension + 2) ** 2)
        self.rows = rows = np.argsort(self.radii, kind="stable")[: min(wanted, MOST_ROWS)]
        heights = (sites.values - place.floor) / place.rise
        # The noise may grow with the value, so repeats high above the floor count for little.
        trust = 1 / (1 + np.clip(heights / 3, 0, 1e50) ** 2)
        scatter, repeats = float(trust @ sites.scatters), float(trust @ (sites.counts - 1))
        if run.noise:
            scatter, repeats = scatter + _STATED_REPEATS * run.noise**2, repeats + _STATED_REPEATS
        self.repeats = repeats
        heights = np.clip(heights[rows], -1e4, 1e100)
        data = embedded[rows], heights, sites.counts[rows], scatter / place.rise**2, repeats
        self.field = TrendField(*data, place.logs[0])
        for _ in range(refits):
            self.field = TrendField(*data, self.field.likelier_logs())
        self.limits = self._fit_limits(embedded, rows[:_LIMIT_ROWS], refits)
        self._failed = self.frame.embed(run.history.points[~run.history.succeeded][-_FAILURES:])
        self._slack_units = self._typical_slacks()
        self.leaders = self._leaders()

    def _fit_limits(self, embedded: Array, rows: Indices, refits: int) -> dict[int, TrendField]:
        """Fields for the limits that are nearest to being broken here."""
        sites, fields = self._place.sites, {}
        units = np.array([spread(column) for column in sites.slacks[rows].T])
        slacks = sites.slacks[rows] / units
        threats = np.quantile(slacks, 0.8, axis=0) if len(units) else units
        for limit in np.argsort(-threats, kind="stable")[:_MOST_LIMITS].tolist():
            if threats[limit] > -4:
                data = embedded[rows], np.maximum(slacks[:, limit], -1e4), sites.counts[rows], 0, 0
                fields[limit] = TrendField(*data, self._place.logs[1 + limit])
                for _ in range(refits):
                    fields[limit] = TrendField(*data, fields[limit].likelier_logs())
        return fields

    def _typical_slacks(self) -> list[float]:
        """How much each slack varies over the ellipsoid, thickened lest a fine flatten it."""
        if not self.limits:
            return []
        axes = self.frame.axes
        thickness = 0.15 * np.linalg.norm(axes) / math.sqrt(len(axes))
        steps = np.vstack([axes, thickness * np.eye(len(axes))])
        ahead, behind = (self.frame.embed(self._place.centre + s) for s in (steps, -steps))
        changes = (field.mean(ahead) - field.mean(behind) for field in self.limits.values())
        return [max(float(np.linalg.norm(change)) / 2, 1e-3) for change in changes]

    def _leaders(self) -> Indices:
        """The most promising sites, the best first."""
        points, field = self._place.sites.points, self.field
        fines = self.fines(points[self.rows])
        rough = field.fitted + _CAUTION * np.sqrt(field.doubts) + fines
        few = np.argsort(rough, kind="stable")[:20]
        mean, deviation = field.at(field.points[few])
        order = np.argsort(mean + _CAUTION * deviation + fines[few], kind="stable")
        return np.asarray(self.rows[few[order]])

    def heights(self, points: Array) -> Array:
        return self.field.mean(self.frame.embed(points))

    def fines(self, points: Array) -> Array:
        fines = np.where(self._barred(points), _BARRED, 0.0)
        for field, unit in zip(self.limits.values(), self._slack_units, strict=True):
            fines += _FINE / unit * np.maximum(field.mean(self.frame.embed(points)), 0.0)
        return fines

    def _barred(self, points: Array) -> Mask:
        """Outside the region, or nearer to two failures than to any reading."""
        barred = np.zeros(len(points), dtype=bool)
        if self._run.region is not None:
            barred |= (self._run.region(points) > 1e-12).any(axis=1)
        if len(self._failed) > 1:
            embedded, ones = self.frame.embed(points), np.ones(self._failed.shape[1])
            to_failures = np.partition(squared_ranges(embedded, self._failed, ones), 1)[:, 1]
            barred |= to_failures < squared_ranges(embedded, self.field.points, ones).min(axis=1)
        return barred

    def _excess(self, points: Array) -> Array:
        """By how much the points miss clearing the limits with a margin."""
        excess = np.zeros(len(points))
        for field, unit in zip(self.limits.values(), self._slack_units, strict=True):
            mean, deviation = field.at(self.frame.embed(points))
            excess += np.maximum(mean + _MARGIN * deviation, 0.0) / unit
        return excess

    def _risky(self, point: Array) -> bool:
        """Whether failures are among the trials around it, so that it may lie past their edge."""
        both = np.vstack([self._failed, self.field.points])
        squares = ((both - self.frame.embed(point[None])) ** 2).sum(axis=1)
        nearest = np.argsort(squares, kind="stable")[: 4 * len(point) + 4]
        return bool((nearest < len(self._failed)).sum() > 1)

    def estimate(self) -> Estimate | None:
        """The field's lowest point within the limits; None if no reading here was within them."""
        place, run, field = self._place, self._run, self.field
        within = (place.sites.slacks[self.rows] <= 0).all(axis=1)
        measured = run.snap(place.sites.points[self.rows[within]])
        if not len(measured):
            return None

        def bound(points: Array) -> Array:
            mean, deviation = field.at(self.frame.embed(points))
            return np.asarray(mean + _CAUTION * deviation)

        def cost(points: Array) -> Array:
            return np.asarray(
                bound(points) + _BARRED * (self._excess(points) + self._barred(points))
            )

        point = polish(cost, measured, self.frame.axes, run.snap, np.random.default_rng(0), 16)
        unmodelled = np.delete(place.sites.slacks[self.rows[:_LIMIT_ROWS]], list(self.limits), 1)
        if self._excess(point[None])[0] > 0 or (unmodelled > 0).any() or self._risky(point):
            point = measured[np.argmin(bound(measured) + self.fines(measured))]
        mean, deviation = field.at(self.frame.embed(point[None]))
        height, stretch = field.unwarped(float(mean[0]))
        error = place.rise * stretch * float(deviation[0])
        return Estimate(point, place.floor + place.rise * height, error)
