import math
import multiprocessing
import os
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import asktell as at

SPACE = {"a": (0, 1), "b": at.Integer(1, 5)}


def minimize(f, space=SPACE, **arguments):
    return at.minimize(f, space, "blind", **{"budget": 12, "seed": 1, **arguments})


@pytest.mark.parametrize(
    "f",
    [
        lambda b, a: a + b,
        lambda **p: p["a"] + p["b"],
        lambda p: p["a"] + p["b"],
        lambda p, scale=1: scale * (p["a"] + p["b"]),
    ],
)
def test_a_dict_space_gives_keywords_or_the_dict(f):
    trials = minimize(f).trials
    assert [t.value for t in trials] == [sum(t.params.values()) for t in trials]
    assert len(trials) == 12


def test_a_list_space_gives_the_array_and_a_lone_parameter_its_value():
    assert all(t.value == t.x @ t.x for t in minimize(lambda x: x @ x, [(0, 1)] * 3).trials)
    assert all(t.value == t.x[0] for t in minimize(lambda x: x, {"x": (0, 1)}).trials)


def test_mistakes_are_named_before_anything_runs(tmp_path):
    with pytest.raises(at.InputError, match="cannot take the parameters a, b"):
        minimize(lambda a, c: 0, path=tmp_path / "run")
    with pytest.raises(at.InputError, match="workers must be at least 1"):
        minimize(lambda a, b: 0, workers=0, path=tmp_path / "run")
    with pytest.raises(at.InputError, match="needs a budget"):
        minimize(lambda a, b: 0, budget=None)
    assert not list(tmp_path.iterdir())


def test_a_mapping_brings_outputs_and_a_gradient():
    def f(a, b):
        return {"value": a, "ripple": 1 - a, "gradient": {"a": 1.0}}

    best = minimize(f, constraints={"ripple": (None, 0.5)}).best
    assert best.value >= 0.5
    assert best.outputs == {"ripple": 1 - best.value}
    np.testing.assert_equal(best.gradient, [1, np.nan])


@pytest.mark.parametrize("workers", [1, 3])
def test_an_exception_is_a_failed_trial(workers):
    trials = minimize(lambda a, b: math.sqrt(a - 0.3), budget=30, workers=workers).trials
    failed = [t for t in trials if t.status == "failed"]
    assert failed == [t for t in trials if t.params["a"] < 0.3] != []
    assert failed[0].reason.startswith("ValueError: ")


@pytest.mark.parametrize(
    ("f", "why", "count"),
    [
        (lambda a, b: 1 / 0, "ZeroDivisionError", 8),
        (lambda a, b: None, "returned None", 8),
        (lambda a, b: {"cost": 1}, 'without "value"', 8),
        (lambda a, b: math.nan, "is nan", 50),
    ],
)
def test_it_stops_when_the_first_trials_all_fail(f, why, count):
    with pytest.raises(at.AskTellError, match=f"first {count} trials all failed.*{why}") as caught:
        minimize(f, budget=500)
    assert caught.value.optimizer.ended == count


def test_earlier_results_do_not_hide_a_broken_function(tmp_path):
    with at.Optimizer(SPACE, "blind", path=tmp_path / "run") as optimizer:
        optimizer.add({"a": 0.5, "b": 1}, 1.0)
    with pytest.raises(at.AskTellError, match="first 8 trials all failed"):
        minimize(lambda a, b: 1 / 0, budget=100, path=tmp_path / "run")
    minimize(lambda a, b: a, budget=10, path=tmp_path / "run")
    assert minimize(lambda a, b: 1 / 0, budget=12, path=tmp_path / "run").done
    with pytest.raises(at.AskTellError, match="first 20 trials since resuming all failed"):
        minimize(lambda a, b: 1 / 0, budget=100, path=tmp_path / "run")


def test_quick_failures_wait_for_a_slow_success():
    failures = threading.Semaphore(0)

    def f(a, b):
        if a != 0.5:
            failures.release()
            raise RuntimeError
        assert all(failures.acquire(timeout=60) for _ in range(8))
        return 1.0

    assert minimize(f, x0={"a": 0.5}, workers=2, budget=20).ended == 20


def test_a_slow_trial_holds_up_no_other_and_the_budget_is_never_passed():
    calls, others_done = [], threading.Event()

    def f(a, b):
        calls.append(a)
        if len(calls) == 12:
            others_done.set()
        assert a != 0.5 or others_done.wait(60)
        return a

    with ThreadPoolExecutor(3) as pool:
        optimizer = minimize(f, x0={"a": 0.5}, executor=pool)
    assert [t.status for t in optimizer.trials] == ["told"] * len(calls) == ["told"] * 12


@pytest.mark.parametrize("workers", [1, 8])
def test_a_finite_space_ends_by_itself(workers):
    optimizer = minimize(lambda b: b, {"b": SPACE["b"]}, budget=None, workers=workers)
    assert sorted(t.value for t in optimizer.trials) == [1, 2, 3, 4, 5]


def test_an_interrupted_run_resumes_like_an_unbroken_one(tmp_path):
    calls = []

    def f(a, b):
        calls.append(a)
        if 4 < len(calls) < 9:
            raise KeyboardInterrupt
        return a * b

    for _ in range(4):
        with pytest.raises(KeyboardInterrupt):
            minimize(f, path=tmp_path / "run")
    resumed, unbroken = minimize(f, path=tmp_path / "run"), minimize(f)
    assert [(t.params, t.value) for t in resumed.trials] == [
        (t.params, t.value) for t in unbroken.trials
    ]


def dies_on_three(a, b):
    return os._exit(1) if b == 3 else a


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_broken_process_pool_is_replaced_and_only_the_killer_fails():
    with ProcessPoolExecutor(3, multiprocessing.get_context("fork")) as pool:
        trials = minimize(dies_on_three, executor=pool, budget=20).trials
    reasons = ["its worker process died" if t.params["b"] == 3 else None for t in trials]
    assert [t.reason for t in trials] == reasons
    assert len(trials) == 20 and any(reasons) and not any(t.status == "pending" for t in trials)


def test_another_broken_executor_stops_the_loop_and_blames_no_trial():
    with (
        ThreadPoolExecutor(1, initializer=lambda: 1 / 0) as pool,
        pytest.raises(at.AskTellError, match="executor stopped working") as caught,
    ):
        minimize(lambda a, b: a, executor=pool)
    assert caught.value.optimizer.ended == 0


def test_importing_asktell_leaves_executors_out():
    code = "import sys, asktell; sys.exit('concurrent.futures' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
