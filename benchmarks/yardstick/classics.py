"""Problems from outside BBOB, in any dimension, with the minimum 0. No method was tuned on them.

Each entry gives the function, where its minimum lies, and how far from there the box reaches.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

Problem = tuple[Callable[[np.ndarray], float], np.ndarray, float]


def zakharov(dim: int) -> Problem:
    weights = np.arange(1, dim + 1) / 2
    return lambda x: x @ x + (weights @ x) ** 2 + (weights @ x) ** 4, np.zeros(dim), 5.0


def dixon_price(dim: int) -> Problem:
    index = np.arange(1.0, dim + 1)
    optimum = 2 ** (2 ** (1 - index) - 1)
    return lambda x: (x[0] - 1) ** 2 + index[1:] @ (2 * x[1:] ** 2 - x[:-1]) ** 2, optimum, 5.0


def brown(dim: int) -> Problem:
    """Brown's almost-linear system."""
    return (
        lambda x: ((x[:-1] + x.sum() - dim - 1) ** 2).sum() + (x.prod() - 1) ** 2,
        np.ones(dim),
        1.0,
    )


def trigonometric(dim: int) -> Problem:
    index = np.arange(1, dim + 1)

    def function(x: np.ndarray) -> float:
        return ((dim - np.cos(x).sum() + index * (1 - np.cos(x)) - np.sin(x)) ** 2).sum()

    return function, np.zeros(dim), 1.0


def levy(dim: int) -> Problem:
    def function(x: np.ndarray) -> float:
        w = x / 4
        ripples = np.append(
            10 * np.sin(np.pi * (w[:-1] + 1) + 1) ** 2, np.sin(2 * np.pi * w[-1]) ** 2
        )
        return np.sin(np.pi * w[0]) ** 2 + w**2 @ (1 + ripples)

    return function, np.zeros(dim), 10.0


def ackley(dim: int) -> Problem:
    def function(x: np.ndarray) -> float:
        funnel = 20 * (1 - np.exp(-0.2 * np.sqrt(np.mean(x * x))))
        return funnel + np.e - np.exp(np.mean(np.cos(2 * np.pi * x)))

    return function, np.zeros(dim), 15.0


def griewank(dim: int) -> Problem:
    roots = np.sqrt(np.arange(1, dim + 1))
    return lambda x: 1 + x @ x / 4000 - np.cos(x / roots).prod(), np.zeros(dim), 300.0


def decays(dim: int) -> Problem:
    """Fit the logarithms of the rates in a sum of decays."""
    times, true = np.geomspace(0.01, 100, 40)[:, None], np.linspace(-3, 3, dim)

    def curve(x: np.ndarray) -> np.ndarray:
        return np.exp(-times * np.exp(x)) @ np.linspace(1, 2, dim)

    data = curve(true)
    return lambda x: ((curve(x) - data) ** 2).sum(), true, 1.5


def ladder(dim: int) -> Problem:
    """Match an LC ladder's loss in decibels to Butterworth's, by the logarithms of its parts."""
    frequencies = 1j * np.linspace(0.1, 2, 30)
    true = np.log(2 * np.sin((np.arange(dim) + 0.5) * np.pi / dim))

    def loss(x: np.ndarray) -> np.ndarray:
        first = second = np.ones(len(frequencies), complex)  # voltage and current take turns
        for element in np.exp(x):
            first, second = second + frequencies * element * first, first
        return 20 * np.log10(np.abs(first + second) / 2)

    data = loss(true)
    return lambda x: ((loss(x) - data) ** 2).mean(), true, 1.0


def worst_case(dim: int) -> Problem:
    """The largest error of a polynomial's Chebyshev coefficients, over its range: all kinks."""
    basis = np.cos(np.linspace(0, np.pi, 8 * dim)[:, None] * np.arange(dim))
    return lambda x: np.abs(basis @ x).max(), np.zeros(dim), 5.0


def printed(dim: int) -> Problem:
    """A simulator that prints six digits of a value near 10."""
    function, optimum, _ = zakharov(dim)
    return lambda x: float(f"{10 + function(x):.6g}") - 10, optimum, 2.0


CLASSICS = {
    problem.__name__: problem
    for problem in (
        *(zakharov, dixon_price, brown, trigonometric, levy, ackley, griewank),
        *(decays, ladder, worst_case, printed),
    )
}
