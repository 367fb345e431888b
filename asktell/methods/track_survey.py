"""A tracker's nonlocal search: finding other wells, remembering them, and looking in on them.

Every reading away from home is paid for, so outings need a reason:

- WITNESS reads one fixed far point whenever the home floor has risen. If that point rose too, the
  baseline has drifted and nothing is amiss. If not, the home well is filling up.
- SCOUT descends from a far point: a few times when the home well fills up, and otherwise at leisure.
- GLANCE reads a known well's floor, the sooner the faster it gains on the home well.
- VISIT descends into a known well that has changed, if it is nearly as deep as home, or at leisure.
- SWAP reads the home point with one other option of a choice, and now and then descends from there.

A descent's fate is decided after a fresh reading at home, so that the comparison is up to date.
"""

from __future__ import annotations

import enum
import math

import attrs
import numpy as np

from asktell.methods.batch import Batch
from asktell.methods.protocol import Result, Run
from asktell.methods.track_descent import Descent, Stage
from asktell.methods.track_follower import Follower
from asktell.methods.track_wells import (
    FIRST_WAIT,
    Well,
    far_point,
    least_explained,
    same_well,
    swapped,
)
from asktell.methods.track_wide import WideFollower
from asktell.models.arrays import Array

_MOST_WELLS = 20
_RISE = 0.1  # of the relief: a rise of the home floor that needs explaining
_RIVAL = 0.1  # of the relief: a well within this of the home floor is worth a visit
_SAVINGS = 4  # descents that unspent credit may add up to
_STEADY = 10  # readings at home before its floor is believed
_MOST_MISSES = 3
_MOST_ROUNDS = 12
_GAP = 0.1
_MORE = 1
_LEN = 0.2
_DOUBT = 2
_LONGEST_TRIP = 15
_IDLE = 200
_SIEVE = 60
_PLAIN = 2
_STREAK = 3
_SHARED = 0.5
_PAT = 4
_TOTAL = 0.05


class Errand(enum.Enum):
    WITNESS = "checking whether the baseline has drifted"
    SCOUT = "looking for another well"
    GLANCE = "checking the depth of another well"
    VISIT = "descending into another well"
    SWAP = "trying another option"


@attrs.define(eq=False)
class Outing:
    errand: Errand
    descent: Descent
    well: Well | None = None  # taken off the list meanwhile


@attrs.define(eq=False)
class Survey:
    share: float
    wells: list[Well] = attrs.Factory(list)
    outing: Outing | None = None
    sieve: Batch | None = None
    streak: int = 0  # asks in a row away from home
    scouts: int = 0
    readings: int = 0
    steady: int = 0  # readings at home since the last upset
    credit: float = 0.0  # readings that the share still allows away from home
    leisure: float = 0.0  # the part of them that needs no reason
    witness: Array | None = None
    witnessed: float = 0.0  # its value
    floor: float = 0.0  # the home floor at that time
    relief: float = 0.0  # how far the landscape rises above the home floor
    patience: float = 1.0  # grows whenever a rise turns out to be the baseline's
    wanted: int = 0  # scouts
    misses: int = 0  # scouts in a row that found nothing new
    swaps: int = 0  # since the last that helped
    swap_due: int = 0

    def ask(self, run: Run) -> Array | None:
        errand = self.sieve or (self.outing and self.outing.descent)
        if errand is None or (self.streak >= _STREAK and run.reach is None):
            self.streak = 0
            return None
        point = errand.ask(run)
        self.streak = 0 if point is None else self.streak + 1
        return point

    def tell(self, result: Result, run: Run) -> bool:
        """Says whether the result belonged here."""
        if self.sieve is not None:
            return self.sieve.tell(result)
        return self.outing is not None and self.outing.descent.tell(result, run)

    def count(self, away: bool) -> None:
        self.readings += 1
        self.credit += self.share - away
        self.leisure = max(self.leisure + self.share**3 - away, 0.0)

    def upset(self) -> None:
        """The home well has jumped, so the others may have too."""
        if self.outing is not None and self.outing.well is not None:
            self.wells.append(self.outing.well)
        self.outing, self.sieve, self.steady = None, None, 0
        for well in self.wells:
            well.wait = 0.0

    def decide(self, home: Follower | WideFollower, run: Run) -> Descent | None:
        """Called after each reading at home. Returns the descent into a deeper well, if any."""
        self.steady += 1
        deeper = None
        if self.sieve is not None:
            if self.sieve.complete:
                depths = np.array([home.level, *(well.value for well in self.wells)])
                found = (self.sieve.reached, self.sieve.values, self._floors(home), depths)
                self._begin(Errand.SCOUT, least_explained(*found), home)
                self.sieve = None
            return None
        if self.outing is not None:
            outing = self.outing
            if outing.descent.stage is not Stage.RESTING:
                return None
            if isinstance(home, Follower) and self._is_promising(outing, home, run):
                outing.descent.go_on(run)
                return None
            self.outing = None
            deeper = self._conclude(outing, home, run)
        busy = self.wells or self.wanted or self.leisure >= 1 or self.swaps
        if deeper is None and self.credit >= 1 and (busy or self.steady % 8 == 2):
            self._set_out(home, run)
        return deeper

    def _set_out(self, home: Follower | WideFollower, run: Run) -> None:
        trip = 0.0 if run.reach is None else 1 / float(run.reach[home.axes].min(initial=1.0))
        price = 3 * (len(home.axes) + 4) * (1 + trip / 4)
        self.credit = min(self.credit, _SAVINGS * price)
        self.leisure = min(self.leisure, _SAVINGS * price)
        if self.readings >= self.swap_due and (others := int((run.levels - 1) @ run.unordered)):
            self._begin(Errand.SWAP, swapped(home.origin, self.swaps, run), home)
            self.swap_due = self.readings + int(min(self.swaps // others, 4) / self.share)
            self.swaps += 1
        if self.outing is not None or not isinstance(home, Follower) or self.credit < 1 + trip:
            return
        stale = min((w for w in self.wells if w.changed), key=lambda w: w.gap, default=None)
        at_leisure = self.leisure >= price * (1 - self.share)
        if due := self._due():
            well = min(due, key=lambda well: well.gap)
            self._begin(Errand.GLANCE, well.point, home, well)
        elif stale is not None and (
            at_leisure or stale.gap < _RIVAL * self.relief and self.credit > price / 3
        ):
            self._begin(Errand.VISIT, stale.point, home, stale)
        elif self.steady < _STEADY:
            return
        elif self.witness is None and trip < _LONGEST_TRIP:
            self._begin(Errand.WITNESS, far_point(self._floors(home), run), home)
        elif self.witness is not None and abs(
            home.level - self.floor
        ) - _DOUBT * home.doubt > self._alarming(home):
            self._begin(Errand.WITNESS, self.witness, home)
        elif at_leisure and self.scouts % _PLAIN and self.credit > _SIEVE and run.reach is None:
            self.scouts += 1
            self.sieve = Batch.of(run.rng.random((_SIEVE, run.dimension)))
        elif at_leisure or (self.wanted and self.credit >= price / 3):
            self.wanted, self.scouts = max(self.wanted - 1, 0), self.scouts + 1
            self._begin(Errand.SCOUT, far_point(self._floors(home), run), home)

    def _due(self) -> list[Well]:
        idle = _IDLE / self.share**3
        return [well for well in self.wells if self.readings >= well.seen + min(well.wait, idle)]

    def _begin(
        self, errand: Errand, point: Array, home: Follower | WideFollower, well: Well | None = None
    ) -> None:
        if well is not None:
            self.wells.remove(well)
        shape = home.shape() if isinstance(home, Follower) else np.zeros((0, 0))
        length = (
            0.03 if errand in (Errand.VISIT, Errand.GLANCE) else _LEN * math.sqrt(len(home.axes))
        )
        descent = Descent.at(point, home.axes, shape, length, home.noise, curved=False)
        self.outing = Outing(errand, descent, well)

    def _is_promising(self, outing: Outing, home: Follower, run: Run) -> bool:
        descent = outing.descent
        gap = descent.value - home.level
        if outing.errand in (Errand.WITNESS, Errand.GLANCE) or gap == math.inf:
            return False
        if gap < -_margin(home) or self.credit < -3 * (len(home.axes) + 4):
            return False
        if not descent.rounds:
            if outing.errand is Errand.SWAP and gap > 0 and self.swaps % 5 == 4 and self.credit > 0:
                outing.errand = Errand.SCOUT
            return outing.errand is not Errand.SWAP
        if descent.rounds >= _MOST_ROUNDS or self._known(descent.point, home, run):
            return False
        total = descent.first - descent.value
        return descent.gain > max(_GAP * gap, _TOTAL * total, 2 * descent.noise)

    def _conclude(self, outing: Outing, home: Follower | WideFollower, run: Run) -> Descent | None:
        errand, descent, well = outing.errand, outing.descent, outing.well
        gap = descent.value - home.level
        if errand is Errand.WITNESS:
            self._hear_witness(descent, home)
            return None
        if gap == math.inf:
            return None
        if errand is Errand.GLANCE and well is not None and (gap > -_margin(home) or self._due()):
            well.note(descent.value, gap, self.readings, home.noise)
            self.wells.append(well)
            return None
        known = self._known(descent.point, home, run)
        if errand is Errand.SCOUT:
            self.misses = self.misses + 1 if known else 0
        if gap < -_margin(home):
            if not same_well(descent.point, home.origin, run):
                self.wells = [w for w in self.wells if not same_well(descent.point, w.point, run)]
                for other in self.wells:
                    other.gap -= gap
                if errand is not Errand.SWAP:
                    self._remember(Well(home.origin.copy(), home.level, -gap, self.readings))
            self.floor, self.steady, self.swaps, self.swap_due = self.floor + gap, 0, 0, 0
            return descent
        if not known and errand is not Errand.SWAP:
            wait = FIRST_WAIT if well is None else well.wait
            self._remember(Well(descent.point.copy(), descent.value, gap, self.readings, wait))
        return None

    def _hear_witness(self, descent: Descent, home: Follower | WideFollower) -> None:
        if descent.value == math.inf:
            self.witness, self.steady = None, -self.readings
            return
        if self.witness is not None:
            rise = home.level - self.floor
            if (descent.value - self.witnessed) * rise > _SHARED * rise**2:
                self.patience *= _PAT
            elif rise > 0:
                scouts = min(rise / self._alarming(home), 10.0)
                self.wanted = max(self.wanted, int(scouts) + (self.misses < _MOST_MISSES) * _MORE)
        self.witness, self.witnessed = descent.point.copy(), descent.value
        self.floor = home.level
        self.relief = max(0.7 * self.relief, abs(descent.value - home.level))
        self.wanted += descent.value < home.level

    def _alarming(self, home: Follower | WideFollower) -> float:
        return self.patience * max(_RISE * self.relief, 3 * home.noise, 1e-300)

    def _remember(self, well: Well) -> None:
        self.wells = sorted([*self.wells, well], key=lambda well: well.gap)[:_MOST_WELLS]

    def _known(self, point: Array, home: Follower | WideFollower, run: Run) -> bool:
        return any(same_well(point, floor, run) for floor in self._floors(home))

    def _floors(self, home: Follower | WideFollower) -> Array:
        return np.array([home.origin, *(well.point for well in self.wells)])


def _margin(home: Follower | WideFollower) -> float:
    return 3 * home.noise + home.doubt
