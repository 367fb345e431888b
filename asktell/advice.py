"""What a run has found: the recommendation, the model's view, and the cost of the search."""

from __future__ import annotations

import math

import attrs
import numpy as np

from asktell.engine import Engine
from asktell.errors import AskTellError
from asktell.ledger import Ledger
from asktell.methods.protocol import Estimate, Run
from asktell.models.arrays import Array
from asktell.search.driver import Driver
from asktell.trial import ADDED, TOLD, Criteria, Recommendation, Trial


def _aside(driver: Driver) -> Run:
    """The run with a generator of its own, so that looking changes nothing."""
    return attrs.evolve(driver.dialogue.current(), rng=np.random.default_rng(0))


def activity(driver: Driver) -> str:
    memory = driver.dialogue.memory
    if not driver.space.dimension:
        return "every parameter is pinned"
    doing = driver.dialogue.method.describe(memory.state, _aside(driver))
    if memory.route is None:
        return doing
    if memory.route.retreat:
        return f"returning to the last safe point, since a limit was broken; then {doing}"
    return f"{doing}; on the way there in moves of max_step"


def recommend(engine: Engine) -> Recommendation:
    ledger = engine.ledger
    space = ledger.setup.space
    trial = ledger.best or _nearest_to_feasible(ledger)
    x, value, error = space.nearest(trial._measured_at), trial.value or 0.0, 0.0
    if trial.origin == ADDED or trial._applied is None:
        x = trial._measured_at
    if ledger.geometry is not None and not ledger.geometry.contains(x):
        x = trial.x
    if ledger.setup.repeats:
        error = math.nan if ledger.setup.noise is True else float(ledger.setup.noise)
        estimate = engine.look(_estimate) if trial.feasible else None
        if estimate is not None and np.isfinite([*estimate.point, estimate.value]).all():
            modelled: Array | None = space.to_user(estimate.point)
            if ledger.geometry and modelled is not None and not ledger.geometry.contains(modelled):
                modelled = ledger.geometry.enter(modelled)
            if modelled is not None:
                x, value = modelled, ledger.setup.sign * estimate.value
                error = estimate.standard_error
    return Recommendation(x, space.params(x), float(value), float(error), trial.feasible)


def _estimate(driver: Driver) -> Estimate | None:
    from asktell.models.estimate import best_estimate

    run = _aside(driver)
    if not run.dimension:
        values = run.history.objectives[run.history.succeeded][-10 if run.drift else 0 :]
        deviation = run.noise or (values.std(ddof=1) if len(values) > 1 else math.nan)
        return Estimate(run.start, float(values.mean()), deviation / math.sqrt(len(values)))
    own = driver.dialogue.method.recommend(driver.dialogue.memory.state, run)
    if own is not None:
        return own
    found = best_estimate(run.history, run.noise, run.drift, run.snap)
    return None if found is None else Estimate(*found)


def _nearest_to_feasible(ledger: Ledger) -> Trial:
    told = [t for t in ledger.trials.values() if t.status == TOLD and ledger.usable(t)]
    if not told:
        raise AskTellError("there is nothing to recommend: no trial has a usable result yet")
    slacks = np.array([ledger.limits.slacks(trial.outputs) for trial in told])
    scales = np.abs(slacks).mean(axis=0)
    return told[int(np.argmin((np.maximum(slacks, 0) / np.where(scales, scales, 1)).sum(axis=1)))]


def posterior(engine: Engine, rows: Array) -> tuple[Array, Array]:
    from asktell.models import estimate

    setup = engine.ledger.setup
    run = engine.look(_aside)
    if run is None or not run.dimension or not run.history.succeeded.any():
        raise AskTellError("a posterior needs a free parameter and a trial with a result")
    points = setup.space.to_unit(rows)
    with np.errstate(all="ignore"):
        mean, variance = estimate.posterior(run.history, points, run.noisy, run.noise, run.drift)
    return setup.sign * mean, variance


def criteria(ledger: Ledger, level: float | None) -> Criteria:
    """Under drift each value counts for the time until the next; otherwise all count alike."""
    told = [t for t in ledger.trials.values() if t.status == TOLD and t.origin != ADDED]
    if not told:
        return Criteria(math.nan, None if level is None else math.nan)
    times, values = np.array(sorted((trial.t, trial.value) for trial in told)).T
    spans = np.ones(len(told))
    if ledger.setup.drift and (gaps := np.diff(times)).any():
        spans = np.append(gaps, np.median(gaps))
    shares = spans / spans.sum()
    above = None if level is None else min(float(shares[values > level].sum()), 1.0)
    return Criteria(float(shares @ values), above)
