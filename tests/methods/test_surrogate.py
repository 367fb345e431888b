import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from asktell.models import surrogate
from asktell.models.brink import brink
from asktell.models.frame import Frame
from asktell.models.trust_step import Walls, in_ball, within_walls

SMOOTH = np.array([1.0, 1.0, 1.0, *[1e-12] * 6])


def fitted(function, weights, rng, gradient=None):
    points = rng.uniform(-1, 1, (30, 3))
    values = np.array([function(x) for x in points])
    near = surrogate.Neighbours.of(points, values, np.zeros(3), function(np.zeros(3)), np.eye(3))
    return surrogate.fit(near, np.eye(3), np.zeros((3, 3)), weights, 1e3, gradient)


@pytest.mark.parametrize("told", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_a_quadratic_is_recovered(seed, told):
    rng = np.random.default_rng(seed)
    slope, half = rng.standard_normal(3), rng.standard_normal((3, 3))
    gradient = np.array([slope[0], np.nan, np.nan]) if told else None
    model = fitted(lambda x: 7 + slope @ x + x @ half @ x, SMOOTH, rng, gradient)
    assert model.unit * model.slope == pytest.approx(slope, abs=1e-6)
    assert model.unit * model.curvature == pytest.approx(half + half.T, abs=1e-6)


def test_the_expansion_agrees_with_differences():
    model = fitted(
        lambda x: np.exp(x).prod() + abs(x[0]), np.full(9, 0.1), np.random.default_rng(0)
    )
    step = np.array([0.3, -0.2, 0.5])
    gradient, hessian = model.expansion(step)
    assert model.value(np.zeros(3)) == pytest.approx(0, abs=1e-12)
    assert gradient == pytest.approx(approx_fprime(step, model.value), abs=1e-5)
    assert hessian == pytest.approx(approx_fprime(step, lambda s: model.expansion(s)[0]), abs=1e-5)


def test_the_evidence_tells_noise_from_smoothness():
    rng, weights = np.random.default_rng(0), np.array([1.0, 1.0, 1.0, *[1e-4] * 6])
    noisy = fitted(lambda x: x @ x + 0.2 * rng.standard_normal(), weights, rng)
    assert fitted(lambda x: x @ x, weights, rng).evidence[surrogate.NOISE] < 0
    assert noisy.evidence[surrogate.NOISE] > 1


@pytest.mark.parametrize("seed", range(10))
def test_a_trust_step_is_the_lowest_in_its_ball_and_keeps_within_walls(seed):
    rng = np.random.default_rng(seed)
    slope, half = rng.standard_normal(4), rng.standard_normal((4, 4))

    def model(step):
        return slope @ step + step @ half @ step

    ball = {"type": "ineq", "fun": lambda step: 1 - step @ step}
    lowest = min(
        minimize(model, start, constraints=ball).fun for start in np.vstack([np.eye(4), -np.eye(4)])
    )
    assert model(in_ball(slope, half + half.T, 1.0)) == pytest.approx(lowest, rel=0.03)
    centre, frame = rng.random(4), rng.standard_normal((4, 4))
    step = within_walls(slope, half + half.T, Walls.around(centre, frame), 1.0)
    assert model(step) < 0 and np.linalg.norm(step) <= 1.011
    assert np.abs(centre + frame @ step - 0.5).max() <= 0.5 + 1e-9


def test_a_frame_learns_to_make_a_valley_round():
    hessian, frame = np.array([[1e4, 990.0], [990.0, 100.0]]), Frame.round(2, 0.1)
    frame.curvature = frame.forward.T @ hessian @ frame.forward
    for _ in range(20):
        frame.round_off(0.0, 0.5)
    assert frame.inverse @ frame.forward == pytest.approx(np.eye(2), abs=1e-9)
    assert np.linalg.cond(frame.forward.T @ hessian @ frame.forward) < 1.01


def test_the_brink_is_the_plane_between_failures_and_successes():
    steps, normal = np.random.default_rng(0).uniform(-1, 1, (30, 2)), np.array([0.6, 0.8])
    failed = steps @ normal > 0.1
    (row,), (room,) = brink(steps[~failed], steps[failed])
    assert row @ normal / np.linalg.norm(row) > 0.97
    assert 0 <= room < (steps[failed] @ row).min()
