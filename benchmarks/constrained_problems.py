"""Standard constrained problems: CEC 2006's g-series, Hock and Schittkowski's, and design problems.

Each function returns the objective, then its slacks (at most 0), then its equalities' residuals.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np


class Problem(NamedTuple):
    outputs: Callable[..., Sequence[float]]
    bounds: list[tuple[float, float]]
    minimum: float
    equalities: int = 0


def g01(*v):
    x = np.array(v)
    pairs = [2 * x[i] + 2 * x[j] + x[9 + i] + x[9 + j] - 10 for i, j in ((0, 1), (0, 2), (1, 2))]
    singles = [x[9 + i] - 8 * x[i] for i in range(3)]
    triples = [x[9 + i] - 2 * x[3 + 2 * i] - x[4 + 2 * i] for i in range(3)]
    return 5 * (x[:4] - x[:4] ** 2).sum() - x[4:].sum(), *pairs, *singles, *triples


def g04(a, b, c, d, e):
    u = 85.334407 + 0.0056858 * b * e + 0.0006262 * a * d - 0.0022053 * c * e
    v = 80.51249 + 0.0071317 * b * e + 0.0029955 * a * b + 0.0021813 * c**2
    w = 9.300961 + 0.0047026 * c * e + 0.0012547 * a * c + 0.0019085 * c * d
    cost = 5.3578547 * c**2 + 0.8356891 * a * e + 37.293239 * a - 40792.141
    return cost, u - 92, -u, v - 110, 90 - v, w - 25, 20 - w


def g06(a, b):
    cost = (a - 10) ** 3 + (b - 20) ** 3
    return cost, 100 - (a - 5) ** 2 - (b - 5) ** 2, (a - 6) ** 2 + (b - 5) ** 2 - 82.81


def g07(a, b, c, d, e, f, g, h, i, j):
    cost = a**2 + b**2 + a * b - 14 * a - 16 * b + (c - 10) ** 2 + 4 * (d - 5) ** 2 + (e - 3) ** 2
    cost += 2 * (f - 1) ** 2 + 5 * g**2 + 7 * (h - 11) ** 2 + 2 * (i - 10) ** 2 + (j - 7) ** 2 + 45
    return (
        cost,
        4 * a + 5 * b - 3 * g + 9 * h - 105,
        10 * a - 8 * b - 17 * g + 2 * h,
        -8 * a + 2 * b + 5 * i - 2 * j - 12,
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        0.5 * (a - 8) ** 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        -3 * a + 6 * b + 12 * (i - 8) ** 2 - 7 * j,
    )


def g08(a, b):
    cost = -(np.sin(2 * np.pi * a) ** 3) * np.sin(2 * np.pi * b) / (a**3 * (a + b))
    return cost, a**2 - b + 1, 1 - a + (b - 4) ** 2


def g09(a, b, c, d, e, f, g):
    cost = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6 + 7 * f**2
    return (
        cost + g**4 - 4 * f * g - 10 * f - 8 * g,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    )


def g10(a, b, c, d, e, f, g, h):
    return (
        a + b + c,
        0.0025 * (d + f) - 1,
        0.0025 * (e + g - d) - 1,
        0.01 * (h - e) - 1,
        833.33252 * d + 100 * a - a * f - 83333.333,
        1250 * e + b * d - b * g - 1250 * d,
        1250000 + c * e - c * h - 2500 * e,
    )


def g24(a, b):
    first = b - 2 * a**4 + 8 * a**3 - 8 * a**2 - 2
    return -a - b, first, b - 4 * a**4 + 32 * a**3 - 88 * a**2 + 96 * a - 36


def hs71(a, b, c, d):
    return a * d * (a + b + c) + c, 25 - a * b * c * d, a * a + b * b + c * c + d * d - 40


def spring(wire, coil, turns):
    stress = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4))
    return (
        (turns + 2) * coil * wire**2,
        1 - coil**3 * turns / (71785 * wire**4),
        stress + 1 / (5108 * wire**2) - 1,
        1 - 140.45 * wire / (coil**2 * turns),
        (wire + coil) / 1.5 - 1,
    )


def welded_beam(weld, length, height, width):
    arm = np.hypot(length, weld + height) / 2
    inertia = 2 * 2**0.5 * weld * length * (length**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = 6000 / (2**0.5 * weld * length), 6000 * (14 + length / 2) * arm / inertia
    buckling = 4.013 * 30e6 * height * width**3 / 6 / 196 * (1 - height / 28 * (30 / 48) ** 0.5)
    return (
        1.10471 * weld**2 * length + 0.04811 * height * width * (14 + length),
        np.sqrt(direct**2 + direct * twist * length / arm + twist**2) - 13600,
        504000 / (width * height**2) - 30000,
        weld - width,
        2.1952 / (height**3 * width) - 0.25,
        6000 - buckling,
    )


def truss(a, b):
    stiffness = 2**0.5 * a**2 + 2 * a * b
    stresses = ((2**0.5 * a + b) / stiffness, b / stiffness, 1 / (a + 2**0.5 * b))
    return 100 * (8**0.5 * a + b), *(2 * stress - 2 for stress in stresses)


def g11(a, b):
    return a**2 + (b - 1) ** 2, b - a**2


def hs65(a, b, c):
    return (a - b) ** 2 + (a + b - 10) ** 2 / 9 + (c - 5) ** 2, a * a + b * b + c * c - 48


def rosen_suzuki(a, b, c, d):
    return (
        a * a + b * b + 2 * c * c + d * d - 5 * a - 5 * b - 21 * c + 7 * d,
        a * a + b * b + c * c + d * d + a - b + c - d - 8,
        a * a + 2 * b * b + c * c + 2 * d * d - a - d - 10,
        2 * a * a + b * b + c * c + 2 * a - b - d - 5,
    )


PROBLEMS = {
    "g01": Problem(g01, [(0, 1)] * 9 + [(0, 100)] * 3 + [(0, 1)], -15),
    "g04": Problem(g04, [(78, 102), (33, 45)] + [(27, 45)] * 3, -30665.53867178),
    "g06": Problem(g06, [(13, 100), (0, 100)], -6961.81387558),
    "g07": Problem(g07, [(-10, 10)] * 10, 24.30620907),
    "g08": Problem(g08, [(1e-3, 10)] * 2, -0.09582504),
    "g09": Problem(g09, [(-10, 10)] * 7, 680.63005737),
    "g10": Problem(g10, [(100, 1e4)] + [(1e3, 1e4)] * 2 + [(10, 1e3)] * 5, 7049.24802053),
    "g11": Problem(g11, [(-1, 1)] * 2, 0.75, equalities=1),
    "g24": Problem(g24, [(0, 3), (0, 4)], -5.50801327),
    "hs43": Problem(rosen_suzuki, [(-5, 5)] * 4, -44),
    "hs65": Problem(hs65, [(-4.5, 4.5)] * 2 + [(-5, 5)], 0.95352886),
    "hs71": Problem(hs71, [(1, 5)] * 4, 17.0140173, equalities=1),
    "spring": Problem(spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)], 0.01266523),
    "truss": Problem(truss, [(0.01, 1)] * 2, 263.8958434),
    "welded beam": Problem(welded_beam, [(0.125, 2), (0.1, 10), (0.1, 10), (0.1, 2)], 1.72485231),
}
