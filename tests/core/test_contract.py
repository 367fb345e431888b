import copy
import math
import pickle
import threading
from typing import ClassVar

import attrs
import msgpack
import numpy as np
import pytest

import asktell as at
from asktell.testing import check_method

SQUARE = {"a": (0, 1), "b": (0, 1)}


@pytest.fixture
def optimizer():
    return at.Optimizer(SQUARE, "blind", budget=5, seed=0)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf, None])
def test_a_value_that_is_no_number_is_a_failure(optimizer, value):
    trial = optimizer.ask()
    optimizer.tell(trial, value)
    optimizer.tell(trial, value)
    assert (trial.status, trial.value, optimizer.best, optimizer.ended) == ("failed", None, None, 1)
    assert trial.reason
    with pytest.raises(at.AskTellError, match="nothing to recommend"):
        optimizer.recommend()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda o: o.tell(0, 2.0), "already has the value 1.0"),
        (lambda o: o.tell(0, 1.0, outputs={"y": 3}), "conflicts"),
        (lambda o: o.fail(0, "oops"), "conflicts"),
        (lambda o: o.tell(9, 1.0), "unknown trial id 9"),
        (lambda o: o.tell(-1, 1.0), "unknown trial id -1"),
        (lambda o: o.tell(1, [1.0, 2.0]), "value must be a number"),
        (lambda o: o.tell(1, np.ones(2)), r"shape \(2,\)"),
        (lambda o: o.tell(1, "1.0"), "value must be a number"),
        (lambda o: o.tell(1, 1.0, t=math.nan), "t must be finite"),
        (lambda o: o.tell(1, 1.0, gradient=[1]), "gradient has length 1"),
        (lambda o: o.tell(1, 1.0, applied={"c": 1}), "unknown parameter 'c'"),
        (lambda o: o.tell(1, 1.0, outputs={"y": "high"}), "the output 'y'"),
        (lambda o: o.tell(at.Optimizer(SQUARE, "blind").ask(), 1.0), "from another run"),
        (lambda o: o.add({"a": 0.5}, 1.0), "no value for 'b'"),
        (lambda o: o.add_all([{"point": [0, 0], "value": 1}, {"point": [0]}]), "length 1"),
        (lambda o: o.add_all([{"point": [0, 0], "valeu": 1}]), "did you mean 'value'"),
        (lambda o: o.retract(1), "pending"),
    ],
)
def test_a_refused_call_changes_nothing(optimizer, call, message):
    optimizer.tell(optimizer.ask(), 1.0, outputs={"y": 2})
    optimizer.ask()
    before = optimizer.dumps()
    optimizer.tell(0, 1.0, outputs={"y": 2})
    with pytest.raises(at.InputError, match=message):
        call(optimizer)
    assert optimizer.dumps() == before


def test_the_budget_counts_asked_trials_that_ended(optimizer):
    trials = [optimizer.ask() for _ in range(6)]
    optimizer.add([0.5, 0.5], 0.0)
    for trial in trials[:4]:
        optimizer.tell(trial, 1.0)
    assert not optimizer.done
    optimizer.fail(trials[5], RuntimeError("no \udcff power"))
    assert optimizer.done
    assert optimizer.pending == [trials[4]]
    assert trials[5].reason == "RuntimeError: no ? power"


def test_a_retracted_result_leaves_no_trace_and_can_be_told_again(optimizer):
    first, second = optimizer.ask(), optimizer.ask()
    optimizer.tell(first, -1e9)
    optimizer.tell(second, 2.0)
    optimizer.retract(first)
    optimizer.retract(first)
    assert (first.status, first.value, optimizer.best) == ("retracted", None, second)
    optimizer.tell(first, 1.0)
    assert optimizer.recommend().value == 1.0


def test_maximizing_reports_the_users_own_sign():
    optimizer = at.Optimizer(SQUARE, "blind", goal="maximize")
    for value in (1.0, 3.0, 2.0):
        optimizer.tell(optimizer.ask(), value)
    assert optimizer.best.value == optimizer.recommend().value == 3.0


def test_a_point_outside_the_bounds_is_kept_and_never_recommended(optimizer):
    optimizer.add([0.5, 0.5], 1.0)
    with pytest.warns(at.AskTellWarning, match="outside the bounds of b"):
        optimizer.add([0.5, 7], 0.0)
    assert len(optimizer.trials) == 2
    assert optimizer.recommend().params == {"a": 0.5, "b": 0.5}


def test_an_added_point_is_not_asked_again():
    optimizer = at.Optimizer({"n": at.Integer(1, 3)}, "blind", x0=[1])
    optimizer.add([1], 1.0)
    optimizer.add([3], None, reason="blew a fuse")
    assert optimizer.ask().params == {"n": 2}


def test_the_applied_point_is_what_is_recommended(optimizer):
    trial = optimizer.ask()
    optimizer.tell(trial, 1.0, applied={"a": 0.25})
    assert trial.applied == optimizer.recommend().params == {"a": 0.25, "b": trial.params["b"]}


def test_changing_a_trials_array_does_not_change_the_record(optimizer):
    trial = optimizer.ask()
    trial.x[:] = 9
    assert (trial.x <= 1).all()


def test_copies_go_on_alike(optimizer):
    optimizer.tell(optimizer.ask(), 1.0)
    assert msgpack.unpackb(optimizer.dumps())["asktell"] == 1
    twins = [copy.deepcopy(optimizer), pickle.loads(pickle.dumps(optimizer))]
    expected = optimizer.ask()
    assert [twin.ask() for twin in twins] == [expected, expected]


def test_threads_share_one_optimizer():
    optimizer = at.Optimizer(SQUARE, "blind")

    def work():
        for _ in range(100):
            trial = optimizer.ask()
            optimizer.tell(trial, float(trial.id))

    threads = [threading.Thread(target=work) for _ in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert [trial.value for trial in optimizer.trials] == list(range(400))


def test_criteria_weigh_by_time_under_drift():
    for drift, cost, share in ((False, 3.0, 1 / 3), (True, 4.0, 0.5)):
        optimizer = at.Optimizer(SQUARE, "blind", drift=drift)
        for t, value in ((0, 0.0), (1, 6.0), (4, 3.0)):
            optimizer.tell(optimizer.ask(), value, t=t)
        assert attrs.astuple(optimizer.criteria(level=4)) == pytest.approx((cost, share))


def test_keep_bounds_the_trials_in_memory_and_not_on_file(tmp_path):
    path = tmp_path / "run.asktell"
    with at.Optimizer(SQUARE, "blind", drift=True, keep=10, path=path) as optimizer:
        for step in range(100):
            optimizer.tell(optimizer.ask(), float(step), t=step)
        assert [t.id for t in optimizer.trials] == [0, *range(91, 100)]
        with pytest.raises(at.InputError, match="older than keep=10"):
            optimizer.retract(5)
        twin = at.Optimizer.loads(optimizer.dumps())
    assert len(at.Optimizer.open(path, readonly=True).trials) == 100
    with at.Optimizer.open(path, keep=10) as reopened:
        assert reopened.trials == twin.trials
        assert reopened.ask() == twin.ask()


@attrs.define
class Climb:
    centre: np.ndarray
    value: float = math.inf
    radius: float = 0.2


@attrs.frozen
class Climber(at.methods.Method):
    name: ClassVar[str] = "climber"
    vice: str = ""

    def start(self, run):
        return Climb(run.start.copy())

    def ask(self, state, run):
        if self.vice == "raises":
            raise ZeroDivisionError("planted")
        rng = np.random.default_rng() if self.vice == "unseeded" else run.rng
        return state.centre + state.radius * rng.standard_normal(run.dimension)

    def tell(self, state, result, run):
        if self.vice == "chokes" and result.ticket == 1:
            raise ZeroDivisionError("planted")
        better = result.value < state.value - (1e-3 if self.vice == "units" else 0)
        if run.drift:
            state.value = (state.value + result.value) / 2
        if better and self.vice != "deaf":
            state.centre, state.value = result.point, result.value
        state.radius = min(state.radius * (1.5 if better else 0.9), 0.3)
        if state.radius < (0.02 if run.drift or run.noisy else 1e-9):
            state.radius = 0.1


def test_a_users_own_method_passes_the_suite():
    check_method(Climber())


@pytest.mark.parametrize(
    ("vice", "check"), [("unseeded", "reload"), ("units", "units"), ("deaf", "convergence")]
)
def test_the_suite_catches_a_planted_fault(vice, check):
    with pytest.raises(AssertionError):
        check_method(Climber(vice), check)


def test_a_fault_in_a_method_loses_no_result():
    optimizer = at.Optimizer(SQUARE, Climber("chokes"))
    optimizer.tell(optimizer.ask(), 1.0)
    with pytest.warns(at.AskTellWarning, match="ZeroDivisionError in Climber.tell.*planted"):
        optimizer.tell(optimizer.ask(), 2.0)
    assert [trial.value for trial in optimizer.trials] == [1.0, 2.0]
    assert optimizer.ask().id == 2


def test_a_method_that_always_raises_shows_its_own_error():
    with pytest.raises(ZeroDivisionError, match="planted"):
        at.Optimizer(SQUARE, Climber("raises")).ask()
