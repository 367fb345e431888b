import itertools
import math

import numpy as np
import pytest

import asktell as at

SQUARE = [(0, 1), (0, 1)]


def run(optimizer, objective, outputs=lambda x: None):
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, objective(trial.x), outputs=outputs(trial.x), t=trial.id)
    return np.array([trial.x for trial in optimizer.trials])


@pytest.mark.parametrize("penalty", ["projection", "ray"])
def test_both_penalties_reach_an_optimum_on_the_regions_edge(penalty):
    region = at.Region([at.Ball([0, 0], 3), at.Linear({"x0": -1}, 1)], penalty)
    optimizer = at.Optimizer([(-4, 4), (-9, 9)], "polyhedron", region=region, budget=400, seed=0)
    points = run(optimizer, lambda x: x[0] + x[1])
    assert (np.linalg.norm(points, axis=1) <= 3).all()
    assert (points[:, 0] >= -1).all()
    assert optimizer.best.value == pytest.approx(-1 - 8**0.5, abs=0.01)


def test_a_thin_region_on_log_scales_is_never_left():
    space = {name: at.Real(1e-3, 1, log=True) for name in "abcdef"}
    region = [at.Linear([1] * 6, 1), at.Linear([-1] * 6, -0.98)]
    points = run(at.Optimizer(space, "blind", region=region, budget=60, seed=0), np.sum)
    assert ((points.sum(axis=1) >= 0.98) & (points.sum(axis=1) <= 1)).all()
    assert len(np.unique(points, axis=0)) == 60


def test_a_finite_region_is_used_up_with_its_edge():
    space = {"i": at.Integer(0, 6), "j": at.Integer(0, 6), "c": at.Choice(["a", "b"])}
    points = run(at.Optimizer(space, "blind", region=at.Linear({"i": 1, "j": 2}, 5)), np.sum)
    inside = [p for p in itertools.product(range(7), range(7), (0, 1)) if p[0] + 2 * p[1] <= 5]
    assert sorted(map(tuple, points.tolist())) == inside


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("band", [(1, None), (1, 1)])
def test_the_weighted_penalty_is_exact_in_any_unit(unit, band):
    limit = {"sum": tuple(edge and edge * unit for edge in band)}
    optimizer = at.Optimizer(SQUARE, "polyhedron", constraints=limit, budget=800, seed=1)
    run(optimizer, lambda x: x[0] ** 2 + 3 * x[1] ** 2, lambda x: {"sum": unit * x.sum()})
    assert optimizer.recommend().feasible
    assert optimizer.best.value == pytest.approx(0.75, abs=0.01)


def test_with_nothing_feasible_the_recommendation_says_so():
    optimizer = at.Optimizer(SQUARE, "blind", constraints={"y": (5, None)}, budget=20)
    points = run(optimizer, np.sum, lambda x: {"y": x[0]})
    assert optimizer.best is None
    assert not optimizer.recommend().feasible
    assert optimizer.recommend().x[0] == points[:, 0].max()


def test_a_constrained_output_must_be_told_and_nan_fails_the_trial():
    optimizer = at.Optimizer(SQUARE, "blind", constraints={"ripple": (None, 1)})
    trial = optimizer.ask()
    with pytest.raises(at.InputError, match="'ripple' is missing"):
        optimizer.tell(trial, 1.0)
    optimizer.tell(trial, 1.0, outputs={"ripple": math.nan})
    assert (trial.status, trial.reason) == ("failed", "the output ripple is nan")


@pytest.mark.parametrize("seed", range(3))
def test_no_move_exceeds_max_step_through_failures_and_resumes(tmp_path, seed):
    space = {"a": at.Real(1, 1e3, log=True), "v": at.Real(8, 9.8, step=0.1), "n": at.Integer(0, 30)}
    caps, rng = {"a": 7.0, "v": 0.25, "n": 2}, np.random.default_rng(seed)
    region, applied = at.Linear({"a": 1, "n": 30}, 1000), []
    for _ in range(6):
        options = {"max_step": caps, "region": region, "seed": seed, "path": tmp_path / "run"}
        with at.Optimizer(space, "blind", **options) as optimizer:
            for _ in range(30):
                applied.append((trial := optimizer.ask()).x)
                optimizer.tell(trial, math.nan if rng.random() < 0.2 else trial.x.sum())
            applied.append(optimizer.ask().x)
    assert (np.abs(np.diff(applied, axis=0)).max(axis=0) <= [7, 0.25, 2]).all()
    assert (np.array(applied) @ [1, 0, 30] <= 1000).all()
    assert np.ptp(applied, axis=0)[0] > 50


def test_moves_count_from_the_point_really_applied():
    optimizer = at.Optimizer(SQUARE, "blind", x0=[0.5, 0.5], max_step=0.05, seed=0)
    for _ in range(30):
        trial = optimizer.ask()
        assert np.abs(trial.x - [0.1, 0.1]).max() <= 0.05 or trial.id == 0
        optimizer.tell(trial, 1.0, applied=[0.1, 0.1])


def test_a_trial_left_far_behind_is_not_handed_out_again(tmp_path):
    with at.Optimizer(SQUARE, "blind", max_step=0.01, path=tmp_path / "run") as optimizer:
        optimizer.ask()
        for _ in range(20):
            optimizer.tell(last := optimizer.ask(), 1.0)
    with at.Optimizer.open(tmp_path / "run") as optimizer:
        assert np.abs(optimizer.ask().x - last.x).max() <= 0.01


def guarded(heat, options):
    limit = {"heat": (None, 0.5)}
    optimizer = at.Optimizer(
        SQUARE, "blind", x0=[0.2, 0.2], constraints=limit, budget=200, seed=0, **options
    )
    run(optimizer, lambda x: -x.sum(), lambda x: {"heat": heat(x)})
    return optimizer, [trial.id for trial in optimizer.trials[:-1] if not trial.feasible]


@pytest.mark.parametrize("options", [{"drift": True}, {"max_step": 0.1}])
def test_probes_keep_to_the_safe_side_of_a_smooth_limit(options):
    optimizer, broken = guarded(lambda x: x @ x, options)
    assert len(broken) <= 10  # unguarded, three draws in five would break the limit
    assert optimizer.best.value < -0.9


@pytest.mark.parametrize("options", [{"drift": True}, {"max_step": 0.1}])
def test_after_a_violation_the_search_returns_to_the_last_safe_point(options):
    optimizer, broken = guarded(lambda x: float(x[0] > 0.4), options)
    assert broken
    for number in broken:
        assert np.array_equal(optimizer.trials[number + 1].x, optimizer.trials[number - 1].x)


def test_under_max_step_auto_reaches_the_optimum_on_a_limit_that_it_never_crosses():
    floor, weights = np.array([0.57, 0.65, 0.73]), np.array([1, 3, 10])
    options = {"constraints": {"sum": (None, 1.75)}, "max_step": 0.05, "budget": 70, "seed": 0}
    optimizer = at.Optimizer([(0, 1)] * 3, x0=[0.2] * 3, **options)
    points = run(optimizer, lambda x: weights @ (x - floor) ** 2, lambda x: {"sum": x.sum()})
    assert points.sum(axis=1).max() <= 1.75
    assert optimizer.best.value == pytest.approx(0.2**2 / (1 / weights).sum(), rel=1e-3)


@pytest.mark.parametrize(("step", "margin"), [(None, 0.005), (0.02, 0.08)])
def test_probes_and_the_recommendation_keep_ahead_of_a_limit_that_closes_in(step, margin):
    options = {"constraints": {"heat": (None, 1)}, "drift": True, "seed": 0}
    optimizer = at.Optimizer([at.Real(0, 1, step=step)] * 2, x0=[0.4, 0.4], **options)
    for t in range(300):
        x = (trial := optimizer.ask()).x
        optimizer.tell(trial, np.sum((x - 0.6) ** 2), outputs={"heat": x.sum() + t / 900}, t=t)
    assert sum(not trial.feasible for trial in optimizer.trials[50:]) <= 5
    best = optimizer.recommend()
    assert 1 - margin < best.x.sum() + t / 900 <= 1
    assert abs(best.value - np.sum((best.x - 0.6) ** 2)) < 3 * best.standard_error


def test_under_drift_a_limit_that_can_no_longer_be_met_is_reported():
    optimizer = at.Optimizer(SQUARE, constraints={"heat": (None, 1)}, drift=True, seed=0)
    for t in range(120):
        x = (trial := optimizer.ask()).x
        optimizer.tell(trial, np.sum((x - 0.6) ** 2), outputs={"heat": x[0] + 2 * (t > 60)}, t=t)
        assert t != 60 or optimizer.recommend().feasible
    assert not optimizer.recommend().feasible
