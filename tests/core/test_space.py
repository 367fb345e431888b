import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import asktell as at

MIXED = {
    "kp": at.Real(0.1, 100, log=True),
    "volts": at.Real(8, 9.8, step=0.1),
    "taps": at.Integer(1, 8),
    "mode": at.Choice(["fast", "fine", None]),
    "bias": (-1, 1),
    "fixed": (2.5, 2.5),
}


def asked(space, count, **options):
    optimizer = at.Optimizer(space, "blind", seed=0, **options)
    return [optimizer.ask() for _ in range(count)]


def test_params_are_plain_and_grid_values_are_tidy():
    trials = asked(MIXED, 400)
    assert {t.params["volts"] for t in trials} == {float(f"{8 + i / 10:.1f}") for i in range(19)}
    assert {t.params["taps"] for t in trials} == set(range(1, 9))
    assert {(t.params["mode"], t.x[3]) for t in trials} == {("fast", 0), ("fine", 1), (None, 2)}
    assert {t.params["fixed"] for t in trials} == {2.5}
    assert {(type(t.params["kp"]), type(t.params["taps"])) for t in trials} == {(float, int)}
    assert 2 < np.median([t.params["kp"] for t in trials]) < 5


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    low=st.floats(-1e12, 1e12),
    width=st.floats(1e-3, 1e12),
    levels=st.sampled_from([None, 1.5, 3, 7.3, 1000]),
    log=st.booleans(),
)
def test_the_cubes_faces_stay_in_bounds(low, width, levels, log):
    low = abs(low) + 1e-9 if log else low
    step = levels and max(width / levels, abs(low) * 1e-12)
    space = at.Optimizer({"a": at.Real(low, low + width, log=log, step=step)}, "blind").space
    for edge in (-1.0, 0.0, 1e-17, 0.5, 1 - 1e-16, 1.0, 2.0):
        x = space.to_user(np.full(space.dimension, edge))
        assert low <= x[0] <= low + width
        assert np.array_equal(space.nearest(x), x)


def test_x0_is_asked_exactly_as_a_dict_or_a_sequence():
    start = {"kp": 0.3, "volts": 8.3, "taps": 3, "mode": "fine", "bias": 0.1, "fixed": 2.5}
    assert asked(MIXED, 1, x0=start)[0].params == start
    assert asked(MIXED, 1, x0=[0.3, 8.3, 3, 1, 0.1, 2.5])[0].params == start
    assert asked(MIXED, 1, x0={"taps": 2})[0].params["bias"] == 0


def test_a_fully_pinned_space_has_one_point():
    optimizer = at.Optimizer({"a": (1, 1), "b": at.Choice(["x"])})
    optimizer.tell(optimizer.ask(), 4.0)
    assert optimizer.done
    assert optimizer.recommend().params == {"a": 1.0, "b": "x"}
    with pytest.raises(at.SpaceExhausted):
        optimizer.ask()


def test_a_noisy_pinned_space_is_averaged():
    optimizer = at.Optimizer([(1, 1)], noise=True)
    for value in (1.0, 2.0, 3.0):
        optimizer.tell(optimizer.ask(), value)
    best = optimizer.recommend()
    assert (best.value, best.standard_error) == pytest.approx((2, 3**-0.5))


def test_options_that_compare_equal_stay_apart():
    trials = asked({"a": at.Choice([1, True, "1"])}, 3)
    assert sorted(repr(t.params["a"]) for t in trials) == ["'1'", "1", "True"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: at.Real(2, 1), "low .2. is above high"),
        (lambda: at.Real(0, 1, log=True), "log scale needs low above 0"),
        (lambda: at.Real(0, math.inf), "high must be finite"),
        (lambda: at.Real("0", 1), "low must be a number"),
        (lambda: at.Real(0, 1, step=0), "step must be above 0"),
        (lambda: at.Integer(0.5, 3), "whole number"),
        (lambda: at.Choice([]), "at least one"),
        (lambda: at.Choice("ab"), "list of options"),
        (lambda: at.Choice(["a", "a"]), "twice"),
        (lambda: at.Choice([object()]), "an option must be"),
        (lambda: at.Optimizer({}), "1 to 10000 parameters"),
        (lambda: at.Optimizer([(0, 1)] * 10_001), "1 to 10000 parameters"),
        (lambda: at.Optimizer({"gain": (3, 1)}), "'gain': low"),
        (lambda: at.Optimizer({"gain": 3}), "'gain': expected"),
        (lambda: at.Optimizer(MIXED, "ravin"), "did you mean 'ravine'"),
        (lambda: at.Optimizer(MIXED, at.methods.Blind), "settings object"),
        (lambda: at.Optimizer(MIXED, goal="maximise"), "did you mean 'maximize'"),
        (lambda: at.Optimizer(MIXED, x0={"volt": 8}), "did you mean 'volts'"),
        (lambda: at.Optimizer(MIXED, x0={"volts": 8.25}), "off the grid"),
        (lambda: at.Optimizer(MIXED, x0={"bias": 2}), "outside the bounds"),
        (lambda: at.Optimizer(MIXED, x0={"mode": "fats"}), "did you mean 'fast'"),
        (lambda: at.Optimizer(MIXED, x0=[1, 2]), "length 2"),
        (lambda: at.Optimizer(MIXED, budget=0), "budget must be at least 1"),
        (lambda: at.Optimizer(MIXED, seed=-1), "seed must be at least 0"),
        (lambda: at.Optimizer(MIXED, noise=-1), "noise must be above 0"),
        (lambda: at.Optimizer(MIXED, drift="no"), "True or False"),
        (lambda: at.Optimizer(MIXED, constraints={"a": 1}), "must be .low, high."),
        (lambda: at.Optimizer(MIXED, constraints={"a": (None, None)}), "needs a low or a high"),
        (lambda: at.Optimizer(MIXED, max_step=0.5), "'taps' .0.5. is below its step"),
        (lambda: at.Optimizer(MIXED, max_step={"mode": 1}), "is a choice"),
        (lambda: at.Optimizer(MIXED, region=lambda x: x), "region must be"),
        (lambda: at.Optimizer([(0, 1)], region=at.Linear([1], -1)), "no room"),
        (lambda: at.Optimizer([(0, 1)], x0=[1], region=at.Linear([1], 0.5)), "outside the region"),
    ],
)
def test_a_mistake_is_named(make, message):
    with pytest.raises(at.InputError, match=message):
        make()
