"""Problems with integers, steps and choices: COCO's bbob-mixint, and some as users have them."""

from __future__ import annotations

import contextlib
import itertools
import tempfile
from collections.abc import Callable
from dataclasses import dataclass

import cocoex
import numpy as np

import asktell as at


@dataclass
class Problem:
    space: list[at.Real | at.Integer | at.Choice]
    regret: Callable[[np.ndarray], float]  # the value less the minimum; NaN is a failure


def mixint(function: int, dimension: int, instance: int) -> Problem:
    options = f"dimensions:{dimension} function_indices:{function}"
    problem = cocoex.Suite("bbob-mixint", f"instances:{instance}", options)[0]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        problem._best_parameter("print")  # COCO gives the optimum only as a file
        minimum = problem(np.loadtxt("._bbob_problem_best_parameter.txt"))
    bounds = list(zip(problem.lower_bounds, problem.upper_bounds, strict=True))
    whole = problem.number_of_integer_variables
    space = [at.Integer(int(low), int(high)) for low, high in bounds[:whole]]
    space += [at.Real(low, high) for low, high in bounds[whole:]]
    return Problem(space, lambda x: float(problem(x) - minimum))


def _choice(count: int) -> at.Choice:
    return at.Choice(list("abcdefgh"[:count]))


def _ellipse(rng: np.random.Generator, count: int, ratio: float) -> np.ndarray:
    return np.geomspace(1, ratio, count)[:, None] * np.linalg.qr(rng.normal(size=(count, count)))[0]


def rig(rng: np.random.Generator) -> Problem:
    """A log gain, a bias, a stepped voltage, taps, and a mode that shifts the best of each."""
    space = [at.Real(0.1, 100, log=True), at.Real(-1, 1), at.Real(8, 9.8, step=0.1)]
    space += [at.Integer(1, 8), _choice(3)]
    columns = [rng.uniform(-0.5, 1.5, 3), rng.uniform(-0.6, 0.6, 3)]
    best = np.array([*columns, 8 + 0.1 * rng.integers(3, 16, 3), rng.integers(2, 8, 3)]).T
    floors, shape = rng.permutation([0, 0.3, 1.0]), _ellipse(rng, 4, 4)

    def regret(x: np.ndarray) -> float:
        mode = int(x[4])
        z = shape @ ((np.array([np.log10(x[0]), *x[1:4]]) - best[mode]) / [1.5, 1, 0.9, 4])
        return float(floors[mode] + np.sqrt(1 + 4 * z @ z) - 1)

    return Problem(space, regret)


def three_choices(rng: np.random.Generator) -> Problem:
    """Four reals, and choices of 3, 4 and 5 options, each with its own cost and shift."""
    counts, shape = (3, 4, 5), _ellipse(rng, 4, 5)
    costs = [rng.permutation(np.append(0, rng.uniform(0.1, 2, n - 1))) for n in counts]
    shifts = [rng.uniform(-0.25, 0.25, (n, 4)) for n in counts]

    def regret(x: np.ndarray) -> float:
        picks = x[4:].astype(int)
        z = shape @ (x[:4] - sum(shift[k] for shift, k in zip(shifts, picks, strict=True)))
        cost = sum(cost[k] for cost, k in zip(costs, picks, strict=True))
        return float(cost + z @ z + 0.1 * (z**4).sum())

    return Problem([at.Real(-1, 1)] * 4 + [_choice(n) for n in counts], regret)


def rival_designs(rng: np.random.Generator) -> Problem:
    """Five options with nothing in common; the simulator fails on one side of the box."""
    centres, floors = rng.uniform(-0.6, 0.6, (5, 3)), rng.permutation([0, 0.2, 0.5, 1, 3])
    shapes = [_ellipse(rng, 3, 6) for _ in floors]

    def regret(x: np.ndarray) -> float:
        design = int(x[3])
        z = shapes[design] @ (x[:3] - centres[design])
        return float(floors[design] + np.log1p(z @ z)) if x[0] < 0.7 else np.nan

    return Problem([at.Real(-1, 1)] * 3 + [_choice(5)], regret)


def fine_grid(rng: np.random.Generator) -> Problem:
    """Rosenbrock's valley on a grid of 401 steps an axis, moved by a switch."""
    shifts, floors = 0.01 * rng.integers(-100, 50, (2, 3)), rng.permutation([0, 1])

    def regret(x: np.ndarray) -> float:
        z = x[:3] - shifts[int(x[3])]
        valley = 100 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2
        return float(floors[int(x[3])] + valley.sum())

    return Problem([at.Real(-2, 2, step=0.01)] * 3 + [_choice(2)], regret)


def _tabulated(space: list, counts: list[int], value: Callable) -> Problem:
    minimum = value(np.array(list(itertools.product(*map(range, counts))))).min()
    return Problem(space, lambda x: float(value(x[None].astype(int))[0] - minimum))


def switches(rng: np.random.Generator) -> Problem:
    """Sixteen bits, all coupled: a spin glass."""
    coupling = rng.normal(size=(16, 16))

    def energy(bits: np.ndarray) -> np.ndarray:
        return ((2 * bits - 1) @ coupling * (2 * bits - 1)).sum(axis=1) + bits @ coupling[0]

    return _tabulated([at.Integer(0, 1)] * 16, [2] * 16, energy)


def catalogue(rng: np.random.Generator) -> Problem:
    """Six choices of five parts each; every part has to suit the next."""
    own, fit = rng.normal(size=(6, 5)), rng.normal(size=(5, 5, 5))

    def cost(picks: np.ndarray) -> np.ndarray:
        pairs = fit[range(5), picks[:, :-1], picks[:, 1:]]
        return np.asarray(own[range(6), picks].sum(axis=1) + pairs.sum(axis=1))

    return _tabulated([_choice(5)] * 6, [5] * 6, cost)


OWN = {f.__name__: f for f in (rig, three_choices, rival_designs, fine_grid, switches, catalogue)}
