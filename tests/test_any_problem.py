"""Seeded random problems of every kind at once: the contract holds, and no method raises."""

import math

import numpy as np
import pytest

import asktell as at

SHAPES = {
    "bowl": lambda u: u @ u,
    "kinks": lambda u: np.abs(u).max(),
    "slope": lambda u: u.sum(),
    "flat": lambda u: 3.0,
    "stairs": lambda u: np.floor(4 * np.abs(u)).sum(),
    "ripples": lambda u: (u * u - np.cos(20 * u) / 10).sum(),
    "steep": lambda u: math.exp(200 * (u @ u) / len(u)),
    "penalty": lambda u: 1e30 if u[0] > 0.1 else u @ u,
    "dome": lambda u: -(u @ u),
    "one axis": lambda u: u[0] ** 2,
}
KINDS = [
    (-3.0, 7.0),
    at.Real(1e-9, 1e-3, log=True),
    at.Real(1e6, 1e6 + 1),
    at.Real(0, 1, step=0.001),
    at.Real(8, 9.8, step=0.1),
    at.Integer(0, 1),
    at.Integer(1, 5000, log=True),
    at.Integer(-4, 4),
    at.Choice(["a", "b", "c"]),
]


def span(kind):
    if isinstance(kind, at.Choice):
        return 0, len(kind.options) - 1
    return kind if isinstance(kind, tuple) else (kind.low, kind.high)


def run_random_problem(method, seed, steps):
    rng = np.random.default_rng(seed)
    kinds = rng.integers(rng.choice([3, 4, len(KINDS)]), size=rng.choice([1, 1, 2, 2, 3, 6]))
    space = [KINDS[kind] for kind in kinds]
    low, high = np.array([span(kind) for kind in space], dtype=float).T
    shape, centre = SHAPES[rng.choice(list(SHAPES))], rng.choice([0, 0.3, 0.5, 1], len(space))
    scale, workers = rng.choice([1, 1, 1e-12, 1e12]), rng.choice([1, 1, 3, 12])
    noise, drift, limited, failing, flaky, sloped = rng.random(6) < 0.2
    optimizer = at.Optimizer(
        space,
        method,
        seed=seed,
        budget=rng.choice([None, 5, steps]),
        noise=bool(noise),
        drift=bool(drift),
        constraints={"limit": (None, 0.1)} if limited else None,
    )
    asked = []
    for step in range(steps):
        try:
            asked.append(optimizer.ask().x)
        except at.SpaceExhausted:
            break
        if len(optimizer.pending) >= workers:
            trial = optimizer.pending[rng.integers(workers)]
            u = (trial.x - low) / (high - low) - centre
            value = scale * (shape(u) + 0.01 * noise * rng.standard_normal())
            if (failing and u[-1] > 0.05) or (flaky and rng.random() < 0.3):
                value = math.nan
            gradient = scale * 2 * u / (high - low) if sloped and kinds.max() < 5 else None
            optimizer.tell(trial, value, outputs={"limit": u.sum()}, t=step // 2, gradient=gradient)
        if step % 37 == 20:
            optimizer = at.Optimizer.loads(optimizer.dumps())
            assert optimizer.activity
    assert ((low <= asked) & (asked <= high)).all()
    assert noise or drift or len(np.unique(asked, axis=0)) == len(asked)
    if any(trial.status == "told" for trial in optimizer.trials):
        best = optimizer.recommend()
        assert ((low <= best.x) & (best.x <= high)).all() and math.isfinite(best.value)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("method", at.methods.names())
def test_the_contract_holds_on_random_problems(method):
    for seed in range(30 if method == "auto" else 5):
        run_random_problem(method, seed, steps=60)
