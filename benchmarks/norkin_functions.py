"""The twelve multiextremal functions of Norkin's Table 1.

V. I. Norkin, "A stochastic smoothing method for nonsmooth global optimization", Cybernetics and
Computer Technologies 1 (2020). The paper prints no coefficients for f5 and the six-dimensional
Hartmann function; these are the standard ones, and they give the paper's reference minima.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import attrs
import numpy as np

from asktell.models.arrays import Array


@attrs.frozen
class Row:
    """A test problem and what the paper reports for it."""

    name: str
    function: Callable[[Array], float]
    bounds: list[tuple[float, float]]
    minimum: float  # the true global minimum
    achieved: float  # the value that the paper reached
    count: int  # the evaluations that it took

    @property
    def upper_corner(self) -> list[float]:
        """Where the paper starts every run."""
        return [high for _, high in self.bounds]


_F5_A = np.array([3.040, 1.098, 0.674, 3.537, 6.173, 8.679, 4.503, 3.328, 6.937, 0.700])
_F5_K = np.array([2.983, 2.378, 2.439, 1.168, 2.406, 1.236, 2.868, 1.378, 2.348, 2.268])
_F5_C = np.array([0.192, 0.140, 0.127, 0.132, 0.125, 0.189, 0.187, 0.171, 0.188, 0.176])

HARTMANN_DEPTHS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN3_SCALES = np.array([[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]])
HARTMANN3_CENTRES = np.array(
    [
        [0.3689, 0.1170, 0.2673],
        [0.4699, 0.4387, 0.7470],
        [0.1091, 0.8732, 0.5547],
        [0.03815, 0.5743, 0.8828],
    ]
)
HARTMANN6_SCALES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN6_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)

_Q61_QUARTIC = np.array([9.0, 2, 6, 4, 8, 7])
_Q61_LINEAR = np.array([2.0, 6, 5, 0, 0, 2])
_Q61_QUADRATIC = np.array(
    [
        [4.0, 4, 9, 3, 4, 1],
        [4, 3, 7, 9, 9, 2],
        [9, 7, 4, 7, 6, 6],
        [3, 9, 7, 4, 2, 6],
        [4, 9, 6, 2, 8, 3],
        [1, 2, 6, 6, 3, 5],
    ]
)


def f1(x: Array) -> float:
    return float(math.sin(x[0]) + math.sin(10 * x[0] / 3) + math.log(x[0]) - 0.84 * x[0])


def f2(x: Array) -> float:
    return math.sin(x[0]) + math.sin(2 * x[0] / 3)


def f3(x: Array) -> float:
    return -sum(math.sin((i + 1) * x[0] + i) for i in range(1, 6))


def f4(x: Array) -> float:
    return float((x[0] + math.sin(x[0])) * math.exp(-(x[0] ** 2)))


def f5(x: Array) -> float:
    return -float(np.sum(1 / ((_F5_K * (x[0] - _F5_A)) ** 2 + _F5_C)))


def branin(x: Array) -> float:
    valley = x[1] - 5.1 / (4 * math.pi**2) * x[0] ** 2 + 5 / math.pi * x[0] - 6
    return float(valley**2 + 10 * (1 - 1 / (8 * math.pi)) * math.cos(x[0]) + 10)


def camel(x: Array) -> float:
    a, b = x
    return float(4 * a**2 - 2.1 * a**4 + a**6 / 3 + a * b - 4 * b**2 + 4 * b**4)


def goldstein_price(x: Array) -> float:
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return float((1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second))


def rastrigin(x: Array) -> float:
    return float(sum(a**2 - math.cos(18 * a) for a in x))


def _hartmann(x: Array, scales: Array, centres: Array) -> float:
    return -float(HARTMANN_DEPTHS @ np.exp(-np.sum(scales * (x - centres) ** 2, axis=1)))


def hartmann3(x: Array) -> float:
    return _hartmann(x, HARTMANN3_SCALES, HARTMANN3_CENTRES)


def hartmann6(x: Array) -> float:
    return _hartmann(x, HARTMANN6_SCALES, HARTMANN6_CENTRES)


def q61(x: Array) -> float:
    x = np.asarray(x)
    return float(_Q61_QUARTIC @ x**4 + x @ _Q61_QUADRATIC @ x + _Q61_LINEAR @ x)


TABLE_1 = (
    Row("f1", f1, [(2.7, 7.5)], -4.6013075, -4.5992, 58),
    Row("f2", f2, [(3.1, 20.4)], -1.9059611, -1.9053, 156),
    Row("f3", f3, [(-10, 10)], -3.3728979, -3.3630, 830),
    Row("f4", f4, [(-10, 10)], -0.8242394, -0.8241, 156),
    Row("f5", f5, [(0, 10)], -14.5926520, -14.4499, 690),
    Row("f_B", branin, [(-5, 10), (0, 15)], 0.3978874, 0.4042, 840),
    Row("f_C", camel, [(-5, 5)] * 2, -1.0316285, -0.9140, 1020),
    Row("f_G", goldstein_price, [(-2, 2)] * 2, 3.0, 3.0988, 2400),
    Row("f_R", rastrigin, [(-1, 1)] * 2, -2.0, -1.9021, 250),
    Row("f_H3", hartmann3, [(0, 1)] * 3, -3.8627821, -3.8403, 766),
    Row("f_H6", hartmann6, [(0, 1)] * 6, -3.3223680, -3.3017, 952),
    Row("f_Q61", q61, [(-2, 2)] * 6, -29.197812, -29.1601, 6384),
)
ROWS = {row.name: row for row in TABLE_1}
