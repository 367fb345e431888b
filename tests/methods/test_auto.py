import collections
import math

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

import asktell as at
from benchmarks.norkin_functions import ROWS
from benchmarks.tables import evaluations_to


def valley(dimension, condition):
    rng = np.random.default_rng(dimension)
    axes = np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]
    hessian = (axes * np.geomspace(1, condition, dimension)) @ axes.T
    return lambda x: (x - 1) @ hessian @ (x - 1)


def cost(function, dimension, target, method="auto", budget=600, gradient=None, workers=1, seed=1):
    """Rounds, of one result from each worker, until a value is at most the target."""
    optimizer = at.Optimizer([(-4, 5)] * dimension, method, seed=seed, budget=budget)
    running = collections.deque(optimizer.ask() for _ in range(workers))
    for spent in range(1, budget + 1):
        trial = running.popleft()
        optimizer.tell(trial, function(trial.x), gradient=gradient and gradient(trial.x))
        if function(trial.x) <= target:
            return spent / workers
        running.append(optimizer.ask())
    return math.inf


@pytest.mark.parametrize("method", ["auto", "quadratic", "cma"])
def test_a_rotated_valley_a_thousand_times_longer_than_wide_is_solved(method):
    assert cost(valley(5, 1e6), 5, 1e-8, method) <= (400 if method == "cma" else 150)


def test_told_gradients_save_most_trials():
    assert 2.5 * cost(rosen, 3, 1e-8, gradient=rosen_der) < cost(rosen, 3, 1e-8) < 300


def test_wrong_gradients_cost_trials_but_not_the_answer():
    assert cost(valley(2, 10), 2, 1e-3, gradient=lambda x: [1.0, -1.0]) < 600


def test_eight_workers_need_a_third_of_the_rounds():
    function = valley(6, 1e4)
    assert 3 * cost(function, 6, 1e-6, workers=8) <= cost(function, 6, 1e-6) < 300


def test_a_minimum_in_a_corner_is_met_exactly():
    assert cost(lambda x: x @ [1, -20, 3, 0.1], 4, -4 - 100 - 12 - 0.4) < 25


def test_a_minimum_on_the_edge_of_failures_is_approached():
    def function(x):
        return math.nan if x.sum() > 1 else ((x - 1) ** 2).sum() - 4 / 3

    assert cost(function, 3, 0.01) < 150


@pytest.mark.parametrize("method", ["auto", "cma"])
def test_kinks_do_not_stop_it(method):
    assert cost(lambda x: np.abs(np.cumsum(x - 1)).max(), 3, 1e-5, method) < 600


@pytest.mark.parametrize("name", ["f1", "f3", "f4", "f_R", "f_H3"])
def test_it_leaves_local_minima_in_half_of_norkins_count(name):
    row = ROWS[name]
    runs = (
        at.Optimizer(row.bounds, x0=row.upper_corner, budget=row.count, seed=s) for s in range(5)
    )
    assert (
        np.median([evaluations_to(row.achieved, row.function, run) for run in runs])
        <= row.count / 2
    )


def test_added_results_are_built_on():
    function, rng = valley(3, 100), np.random.default_rng(0)
    optimizer = at.Optimizer([(-4, 5)] * 3, seed=1, budget=100)
    for x in rng.uniform(-1, 3, (25, 3)):
        optimizer.add(x, function(x))
    assert 2 * evaluations_to(1e-4, function, optimizer) < cost(function, 3, 1e-4)


def test_an_added_record_in_a_narrow_well_is_polished():
    def function(x):
        return min(((x - 0.2) ** 2).sum(), 3000 * ((x - 0.9) ** 2).sum() - 1)

    optimizer = at.Optimizer([(0, 1)] * 3, seed=1, budget=80)
    for _ in range(2):
        trial = optimizer.ask()
        optimizer.tell(trial, function(trial.x))
    for x in 0.895 + 0.002 * np.vstack([np.eye(3), -np.eye(3)]):
        optimizer.add(x, function(x))
    assert evaluations_to(-0.9999, function, optimizer) < 60


def test_it_says_what_it_is_doing_and_why():
    optimizer, said = at.Optimizer([(0, 1)] * 2, seed=1), set()
    for _ in range(400):
        trial = optimizer.ask()
        optimizer.tell(trial, ((trial.x - 0.3) ** 2).sum())
        said.add(optimizer.activity.split()[0])
    assert said == {"descending", "sampling", "adapting", "scanning"}


def test_a_thousand_parameters_work():
    weights = np.geomspace(1, 1e4, 1000)
    assert cost(lambda x: weights @ (x - 1) ** 2, 1000, 1e-6, budget=3100) < 3100


def test_many_parameters_with_gradients_need_fewer_trials_than_parameters():
    mixing = np.random.default_rng(0).standard_normal((400, 200)) / 20
    hessian = mixing.T @ mixing
    function, gradient = lambda x: (x - 1) @ hessian @ (x - 1), lambda x: 2 * hessian @ (x - 1)
    assert cost(function, 200, 1e-8, gradient=gradient) < 100


def test_cma_works_with_a_diagonal_covariance():
    optimizer = at.minimize(lambda x: x @ x, [(-4, 5)] * 120, "cma", budget=3000, seed=1)
    assert optimizer.best.value < optimizer.trials[0].value / 20


@pytest.mark.parametrize("extra", [{}, {"noise": True}, {"drift": True}])
def test_a_wide_run_reloads_exactly(extra):
    twins = [at.Optimizer([(0, 1)] * 101, seed=1, **extra) for _ in range(2)]
    for step in range(450):
        trials = [twin.ask() for twin in twins]
        assert trials[0] == trials[1]
        for twin, trial in zip(twins, trials, strict=True):
            twin.tell(trial, math.nan if step % 50 == 7 else rosen(trial.x), t=step)
        if step % 40 == 0:
            twins[1] = at.Optimizer.loads(twins[1].dumps())
