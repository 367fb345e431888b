"""One descent under noise: trials drawn from a model's low ground, which narrows as it is learned.

The trials are meant to lie about one `rise` above the floor. The rise falls as fast as the model
predicts new readings, and stops at a few deviations of the noise: closer trials would show nothing.
"""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.methods.noisy_scene import MOST_ROWS, Neighbourhood, Scene
from asktell.methods.protocol import Estimate, Result, Run
from asktell.models.arrays import Array
from asktell.models.field_fit import spread
from asktell.models.field_trend import NOISE

_OPENING = 4.0  # trials, times the dimension plus 2
_BY_ERROR, _BY_NOISE = 1.5, 1.5  # the rise, in deviations, over the root of the dimension
_FASTEST = 0.6  # cooling in one round
_COOLED = 0.65  # the share of its trials by which a descent must be down to the noise
_TRUST = 2.2  # radii of the ellipsoid
_LEARNING = 0.4
_REPEAT = 0.3  # the chance that a round reads the best site again
_WALKERS = 96
_STEPS = 6
_FOCUS = 1.0
_GROW = 20
_CLAMP = 2.0
_PACE = 100  # trials for each dimension, to which a descent is planned at most


@attrs.define(eq=False)
class Annealing:
    place: Neighbourhood
    queue: list[Array]
    opened: bool = False
    told: int = 0
    news: int = 0  # readings since the last round was planned
    settled: int = 0  # readings since the rise came down to the noise

    @classmethod
    def starting(cls, start: Array, run: Run) -> Annealing:
        place = Neighbourhood.around((start + 0.5) / 2, 0.25, run.limits)
        return cls(place, [start.copy()])

    @property
    def noise(self) -> float:
        return self.place.rise * math.exp(self.place.logs[0, NOISE] / 2)

    def ask(self, run: Run) -> Array:
        if not self.queue and (self.opened or self._open(run)):
            self._plan(run)
        if self.queue:
            return self.queue.pop()
        sites = self.place.sites
        if len(sites) > 3 and sites.counts.max() == 1 and not run.noise and not run.pending:
            return np.array(sites.points[np.argmin(sites.values)])  # a first look at the noise
        if len(sites) < self._opening(run) and self.told < 2 * self._opening(run):
            middle = 0.5 + 0.6 * (self.place.centre - 0.5)
            return middle + run.rng.uniform(-0.4, 0.4, run.dimension)
        return run.rng.random(run.dimension)

    def tell(self, result: Result, run: Run) -> None:
        self.told += 1
        if result.failed:
            return
        self.news += 1
        sites = self.place.sites
        sites.add(result.point, result.objective, result.slacks)
        if len(sites) > 2 * MOST_ROWS:  # many results were added at once
            sites.trim(sites.values + 1e100 * (sites.slacks > 0).any(axis=1), MOST_ROWS)

    def estimate(self, run: Run) -> Estimate | None:
        return Scene(self.place, run, refits=2).estimate() if self.opened else None

    def _opening(self, run: Run) -> float:
        return max(min(_OPENING * (run.dimension + 2), (run.budget or math.inf) / 5), 4)

    def _open(self, run: Run) -> bool:
        """End the opening, if it has shown enough."""
        place, sites = self.place, self.place.sites
        enough = len(sites) >= self._opening(run) or self.told >= 2 * self._opening(run)
        if not enough or len(sites) < 2 or not np.ptp(sites.values):
            return False
        place.floor = float(sites.values.min())
        place.rise = float(np.median(sites.values)) - place.floor or spread(sites.values)
        place.logs[0] = Scene(place, run, refits=3).field.logs
        self.opened = True
        return True

    def _plan(self, run: Run) -> None:
        place, dimension = self.place, run.dimension
        scene = Scene(place, run, refits=int(self.told < 15 * dimension))
        count = max(2 + dimension // 2, min(self.told // _GROW, 30))
        leader = place.sites.points[scene.leaders[0]]
        lowest = float(scene.heights(leader[None])[0])
        walkers = _walk(scene, place.sites.points[scene.leaders], lowest, self.told, run)
        candidates = run.snap(walkers)
        if self.settled > MOST_ROWS and run.rng.random() < 0.9:
            candidates = _nearest_sites(scene, candidates, place.sites.points)
        self.queue = _most_telling(scene, candidates, count)[::-1]
        if run.rng.random() < _REPEAT:
            self.queue[0] = leader.copy()
        if self.news:
            self._adapt(scene, walkers, lowest, count, run)

    def _adapt(self, scene: Scene, walkers: Array, lowest: float, count: int, run: Run) -> None:
        place, field, root = self.place, scene.field, math.sqrt(run.dimension)
        place.logs[0] = field.likelier_logs()
        for limit, model in scene.limits.items():
            place.logs[1 + limit] = model.likelier_logs()
        noise = self.noise / place.rise
        newest = np.argsort(scene.rows)[-max(3 * count, 12) :]
        error = max(1.48 * float(np.median(np.abs(field.misses[newest]))), noise)
        # In a long run the model's bias outweighs its variance, so the trials close in slowly.
        least = _BY_NOISE * root * noise * max(self.settled / (_PACE * run.dimension), 1) ** -0.25
        cooling = least
        if least < 1:
            planned = min(self.told + run.left, _PACE * run.dimension)
            rounds = max((_COOLED * planned - self.told) / count, 2)
            cooling = max(min(_BY_ERROR * root * error, least ** (1 / rounds)), least)
        finest = max(1e-12 * abs(place.floor), 1e-140) / place.rise
        if self.settled or max(least, finest) > 0.7:
            self.settled += self.news
        share = min(self.news / count, 1.0)
        cooling = min(max(cooling, _FASTEST, finest), 1.2) ** share
        place.floor += place.rise * min(lowest, 1.0)
        place.rise *= cooling
        place.logs[0, NOISE] -= 2 * math.log(cooling)
        place.centre = walkers.mean(axis=0)
        offsets = walkers - place.centre
        change = offsets.T @ offsets / len(offsets) - place.covariance
        place.covariance = place.covariance + _LEARNING * share * change
        place.sites.trim(scene.radii / place.sites.counts, MOST_ROWS + 30)
        self.news = 0


def _walk(scene: Scene, leaders: Array, lowest: float, told: int, run: Run) -> Array:
    """Walkers that Metropolis steps have spread over the ground within a rise of the lowest."""
    frame, rng, dimension = scene.frame, run.rng, run.dimension

    def energy(points: Array) -> Array:
        asked = run.snap(points)
        heights = np.maximum(scene.heights(asked), lowest - _CLAMP) + scene.fines(asked)
        return (
            np.asarray(heights * dimension + (frame.whitened(points) ** 2).sum(1) / _TRUST**2) / 2
        )

    count = max(_WALKERS, 10 * dimension)
    walkers = frame.moved(np.tile(frame.centre, (count, 1)), 1.0, rng)
    seeds = rng.integers(min(len(leaders), max(2, told // 6)), size=count // 4)
    walkers[: len(seeds)] = np.clip(leaders[seeds], 0, 1)
    energies, stride = energy(walkers), 1.5 / math.sqrt(dimension)
    for step in range(_STEPS + dimension // 2):
        if step in (1, 3):  # a walker stranded high up joins another
            others = rng.permutation(count)
            rows = np.where(energies - energies[others] > dimension / 2 + 1, others, range(count))
            walkers, energies = walkers[rows], energies[rows]
        moved = frame.moved(walkers, stride * rng.lognormal(0, 0.5, (count, 1)), rng)
        tried = energy(moved)
        accepted = tried - energies < rng.exponential(size=count)
        walkers[accepted], energies[accepted] = moved[accepted], tried[accepted]
        stride *= math.exp(accepted.mean() - 0.35)
    return walkers


def _nearest_sites(scene: Scene, candidates: Array, sites: Array) -> Array:
    """Repeats share a row, so they go on adding precision when the table is full."""
    points = scene.field.points
    misfits = (points * points).sum(axis=1) - 2 * scene.frame.embed(candidates) @ points.T
    return np.asarray(sites[scene.rows[np.argmin(misfits, axis=1)]])


def _most_telling(scene: Scene, candidates: Array, count: int) -> list[Array]:
    """In turn, the candidate whose reading would remove most doubt about the lowest ones."""
    field, dimension = scene.field, candidates.shape[1]
    means, covariance = field.jointly(scene.frame.embed(candidates))
    means += scene.fines(candidates)
    weights = np.exp(-_FOCUS * dimension * (means - means.min()))
    chosen = []
    for _ in range(count):
        doubts = np.maximum(covariance.diagonal(), 1e-12) + field.noise**2 + field.roughness**2
        best = int(np.argmax(covariance**2 @ weights / doubts))
        covariance = covariance - np.outer(covariance[best], covariance[best] / doubts[best])
        chosen.append(candidates[best].copy())
    return chosen
