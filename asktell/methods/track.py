"""Follow a drifting optimum."""

from __future__ import annotations

import enum
import math
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import ge, gt, le

from asktell.methods.protocol import Estimate, Method, Result, Run
from asktell.methods.track_descent import Descent, Stage
from asktell.methods.track_follower import Follower
from asktell.methods.track_wide import WideFollower
from asktell.models.arrays import Array, Indices
from asktell.models.clock import PAUSE, Clock

_MOST_FILTERED = 30  # dimensions
_SETTLED = 0.03
_FIRST_SETTLED = 0.1
_MOST_ROUNDS = 30
_EXCESS = 0.3


class Phase(enum.Enum):
    LOCATING = enum.auto()
    SIZING = enum.auto()
    FOLLOWING = enum.auto()
    RECOVERING = enum.auto()


@attrs.define(eq=False)
class TrackState:
    axes: Indices
    centre: Array  # until there is a follower
    radius: float
    phase: Phase = Phase.LOCATING
    clock: Clock = attrs.Factory(Clock)
    descent: Descent | None = None
    follower: Follower | None = None
    wide: WideFollower | None = None
    samples: list[float] = attrs.Factory(list)
    alarms: int = 0


@attrs.frozen
class Track(Method[TrackState]):
    name: ClassVar[str] = "track"

    step: float = attrs.field(default=0.05, validator=[gt(0), le(0.5)])
    nonlocal_share: float = attrs.field(default=0.05, validator=[ge(0), le(0.9)])

    def start(self, run: Run) -> TrackState:
        axes = np.flatnonzero(~run.unordered)
        if not len(axes):
            axes = np.arange(run.dimension)
        state = TrackState(axes, run.start.copy(), self.step)
        if len(axes) > _MOST_FILTERED:
            size = self.step / math.sqrt(len(axes))
            state.wide = WideFollower(axes.copy(), run.start.copy(), np.zeros(len(axes)), size)
            state.phase = Phase.FOLLOWING
        else:
            self._locate(state, run.start, run)
        return state

    def models_limits(self, run: Run) -> bool:
        return True

    def ask(self, state: TrackState, run: Run) -> Array | None:
        if state.wide is not None:
            return state.wide.probe(run)
        if state.descent is not None:
            return state.descent.ask(run)
        if state.follower is not None:
            return state.follower.probe(1.0 + len(run.pending), run)
        point, direction = state.centre.copy(), run.rng.standard_normal(len(state.axes))
        point[state.axes] += state.radius * direction / np.linalg.norm(direction)
        return point

    def tell(self, state: TrackState, result: Result, run: Run) -> None:
        ticks = state.clock.read(result.t) if result.measured else 0.0
        follower = state.follower
        if state.wide is not None:
            state.wide.advance(max(ticks, 0.0))
            state.wide.tell(result)
            return
        if follower is not None and ticks > 0:
            follower.advance(ticks)
        if state.descent is not None:
            if state.descent.tell(result, run) and state.descent.stage is Stage.RESTING:
                self._after_round(state, state.descent, result, run)
        elif result.failed:
            return
        elif follower is None:
            self._size(state, result, run)
        elif result.measured and ticks > -PAUSE:
            if follower.observe(result, min(ticks, 0.0), run):
                point = np.clip(follower.centre(1.0), 0, 1)
                state.descent = Descent.at(
                    point,
                    state.axes,
                    follower.model.root / math.sqrt(follower.unit),
                    0.0,
                    follower.noise,
                )
                state.phase = Phase.RECOVERING

    def recommend(self, state: TrackState, run: Run) -> Estimate | None:
        if state.wide is not None:
            return state.wide.estimate()
        if state.descent is not None:
            return Estimate(state.descent.point, state.descent.value, state.descent.noise)
        return None if state.follower is None else state.follower.estimate()

    def describe(self, state: TrackState, run: Run) -> str:
        return state.phase.name.lower()

    def _locate(self, state: TrackState, point: Array, run: Run) -> None:
        noise = run.noise or 1e-300 * run.noisy
        state.descent = Descent.at(point, state.axes, np.eye(len(state.axes)), 2 * self.step, noise)
        state.descent.curved = False
        state.phase, state.follower = Phase.LOCATING, None

    def _after_round(self, state: TrackState, descent: Descent, result: Result, run: Run) -> None:
        follower = state.follower
        if descent.value == math.inf:
            state.alarms += 1
            self._locate(
                state,
                run.snap(
                    descent.point
                    + (run.rng.random(run.dimension) - descent.point) * min(0.1 * state.alarms, 1)
                ),
                run,
            )
            return
        if follower is None:
            if descent.rounds == 0 or (
                descent.rounds < _MOST_ROUNDS
                and descent.gain > _FIRST_SETTLED * (descent.first - descent.value)
            ):
                descent.go_on(run)
            else:
                state.centre, state.descent, state.phase = descent.point, None, Phase.SIZING
                state.samples = [descent.value]
            return
        if descent.rounds == 0:
            surprise = follower.observe(result, 0.0, run)
            if not surprise:
                state.descent, state.phase = None, Phase.FOLLOWING
                return
            state.alarms += 1
            descent.length = math.sqrt(2 * abs(surprise))
            descent.go_on(run)
            return
        left = abs(descent.value - follower.level)
        total = descent.first - descent.value
        if (
            min(left, descent.gain) > _SETTLED * total + 3 * descent.noise
            and descent.rounds < _MOST_ROUNDS
        ):
            descent.go_on(run)
            return
        excess = min(left, descent.gain or left)
        follower.move_to(descent.point, descent.value, _EXCESS * excess + descent.noise)
        state.descent, state.phase = None, Phase.FOLLOWING

    def _size(self, state: TrackState, result: Result, run: Run) -> None:
        state.samples.append(result.objective)
        if len(state.samples) < 5:
            return
        rises = np.array(state.samples[1:]) - state.samples[0]
        unit = float(np.sqrt(np.mean(rises**2)))
        if not unit:
            state.samples, state.radius = [result.objective], min(2 * state.radius, 1.0)
            return
        state.follower = Follower.at(
            state.centre, state.axes, state.radius, state.samples[0], unit, run
        )
        state.phase, state.samples = Phase.FOLLOWING, []
