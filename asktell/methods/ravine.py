"""The ravine method (Gelfand and Tsetlin 1961): long steps along a valley, rough descents into it.

A rough descent from X settles the inessential variables, and ends at a point A on the floor of the
ravine. The next X lies a ravine step further along the line through the last two such points.

Phases: ENTERING is the descent from X₀. FOLLOWING is a descent after a ravine step. COMPARING,
under noise or drift only, reads the new floor point and the old one afresh, side by side.

Under drift the floor is kept as heights above a point that is read again after every descent. The
faster the function changes, the less two floor points can be told apart, and the longer the step
grows: as the paper says, the method turns into `multistart`, and then into blind search.

Departures from the paper:
- A step's gain is compared with the descent's height above the lowest floor point, plus the last
  progress along the floor. The paper's share of the value would depend on an added constant.
- Criterion (2) counts descents and not trials, and its level C is the lowest floor point. A descent
  that only undoes the ravine step counts as above the level.
- X₁ is drawn around A₀ and not X₀, so that the first ravine step has the same length as the others.
- A floor of two or three dimensions needs steering, which the line through two points lacks. After
  a descent that ends above C, the next step leaves from the lowest point, down the slope that the
  latest floor points show.
- A ravine that is used up is left for a random point. Under noise or drift the search stays, and
  now and then makes one long step, in case another well is deeper.
"""

from __future__ import annotations

import enum
import math
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import ge, gt, in_, instance_of, le, lt

from asktell.methods.batch import Batch
from asktell.methods.descent import PARTIAL, RULES, GradientDescent
from asktell.methods.protocol import Method, Result, Run
from asktell.methods.reading import Reading
from asktell.models.arrays import Array
from asktell.models.floor import Floor

_LONGEST = 0.5
_FINEST, _FINEST_OFF_RECORD, _FINEST_UNSTEADY = 1e-8, 1e-3, 1e-3  # ravine steps
_TUNING = 1.2  # how strongly one descent changes the logarithm of the ravine step
_LEAST_ADVANCE = 0.25  # of the ravine step: a descent that undoes more found no ravine
_LOOK_AROUND = 12  # under noise or drift, one step in so many has the full length


class Phase(enum.Enum):
    ENTERING = enum.auto()
    FOLLOWING = enum.auto()
    COMPARING = enum.auto()


@attrs.define(eq=False)
class RavineState:
    descent: GradientDescent
    floor: Floor
    step: float
    phase: Phase = Phase.ENTERING
    pair: Batch | None = None  # while COMPARING
    record: float = math.inf
    steps: int = 0


@attrs.frozen
class Ravine(Method[RavineState]):
    """Settings: `partial` and `rule` as for `Gradient`, and

    - `step`: the first ravine step, as a share of a parameter's range.
    - `roughness`: a descent ends when a step gains less than this share of its height.
    - `share_above`: the value at which the ravine step holds criterion (2).
    """

    name: ClassVar[str] = "ravine"

    step: float = attrs.field(default=0.1, validator=[gt(_FINEST), le(1)])
    partial: int = attrs.field(default=PARTIAL, validator=[instance_of(int), ge(1)])
    rule: str = attrs.field(default=RULES[0], validator=in_(RULES))
    roughness: float = attrs.field(default=0.1, validator=[gt(0), lt(1)])
    share_above: float = attrs.field(default=0.4, validator=[gt(0), lt(1)])

    def start(self, run: Run) -> RavineState:
        descent = GradientDescent.at(run.start, self.step, self.partial, self.rule)
        return RavineState(descent, Floor.empty(run.dimension), self.step)

    def ask(self, state: RavineState, run: Run) -> Array | None:
        return (state.pair or state.descent).ask(run)

    def tell(self, state: RavineState, result: Result, run: Run) -> None:
        descent = state.descent
        if state.pair is not None:
            if state.pair.tell(result) and state.pair.complete:
                new, state.floor.level = state.pair.values.tolist()
                state.pair = None
                self._land(state, new, run)
        elif not descent.tell(result, run):
            if result.value < state.record:
                descent.offer(Reading.of(result))
        elif descent.is_spent(self.roughness * self._height(state)):
            if state.phase is Phase.FOLLOWING and (run.noisy or run.drift):
                pair = np.array([descent.here.point, state.floor.lowest])
                state.phase, state.pair = Phase.COMPARING, Batch.of(pair)
            else:
                self._land(state, descent.here.value, run)
        state.record = min(state.record, result.value)

    def describe(self, state: RavineState, run: Run) -> str:
        if state.phase is Phase.ENTERING:
            return "descending roughly, to find the floor of a ravine"
        if state.phase is Phase.COMPARING:
            return "reading two points of the ravine's floor again, since values change"
        return f"following a ravine in steps of {state.step:.2g} of the range"

    def _height(self, state: RavineState) -> float:
        """What the gain of a descent's step is compared with."""
        descent, floor = state.descent, state.floor
        if state.phase is Phase.ENTERING:
            return max(descent.first_value - descent.here.value, 0.0)
        return abs(descent.here.value - floor.level) + floor.progress

    def _land(self, state: RavineState, value: float, run: Run) -> None:
        """Take in the end of a descent, and make the next ravine step."""
        floor, point, unsteady = state.floor, state.descent.here.point, run.noisy or run.drift
        if state.phase is not Phase.ENTERING:
            came_back = np.linalg.norm(point - floor.lowest) < _LEAST_ADVANCE * state.step
            level = floor.level + state.descent.prober.doubt
            above = bool(value >= level or came_back)  # Ψ of (2)
            state.step = min(state.step * math.exp(_TUNING * (self.share_above - above)), _LONGEST)
        floor.add(point, value)
        state.steps += 1
        if unsteady:
            state.step = max(state.step, _FINEST_UNSTEADY)
        finest = _FINEST if floor.level <= state.record else _FINEST_OFF_RECORD
        used_up = state.step < finest and not unsteady
        if used_up or floor.level == math.inf:
            anywhere = run.rng.random(run.dimension)
            state.descent = GradientDescent.at(anywhere, self.step, self.partial, self.rule)
            state.phase, state.floor = Phase.ENTERING, Floor.empty(run.dimension)
            state.step = self.step
            return
        look_around = unsteady and state.steps % _LOOK_AROUND == 0
        step = _LONGEST * run.rng.random() if look_around else state.step
        start = run.snap(floor.lowest + step * floor.heading(step, run.rng))
        state.phase, state.descent = Phase.FOLLOWING, state.descent.again(start, step / 10)
