"""Gelfand and Tsetlin's claim: on a ravine, their method is hundreds of times cheaper.

python -m benchmarks.ravines [--steepness 1e2 1e4 1e6] [--variables 8 10] [--seeds 20]

Counts the evaluations that bring a curved ravine down to a set level. `gradient` gets the best of
18 settings, chosen on other ravines of the same family. The rest run with their defaults.
"""

from __future__ import annotations

import argparse
import itertools
import math
import statistics
from concurrent.futures import Executor, ProcessPoolExecutor
from typing import Any

from scipy.optimize import minimize

from asktell.methods import Blind, Gradient, Method, Multistart, Ravine
from benchmarks.bare import bare_evaluations_to
from benchmarks.curved_ravines import CurvedRavine
from benchmarks.tables import Summary, print_table

ESSENTIAL = {8: 2, 10: 3}  # by the number of variables
GRADIENT_BUDGET, BUDGET = 300_000, 30_000
TUNING_STEEPNESS, TUNING_SEEDS, TUNING_BUDGET = 1e3, (1000, 1001, 1002), 8000


def bfgs_cost(ravine: CurvedRavine, budget: int, differences: str) -> float:
    """SciPy's BFGS, as a yardstick from after the paper."""
    values: list[float] = []

    def recorded(x: Any) -> float:
        values.append(ravine(x))
        return values[-1]

    options = {"maxiter": budget // len(ravine.start)}
    minimize(recorded, ravine.start, method="BFGS", jac=differences, options=options)
    return next((i + 1 for i, value in enumerate(values) if value <= ravine.level), math.inf)


def cost(method: Method[Any] | None, variables: int, steep: float, budget: int, seed: int) -> float:
    ravine = CurvedRavine(variables, ESSENTIAL[variables], steep, seed)
    if method is None:
        return min(bfgs_cost(ravine, budget, scheme) for scheme in ("2-point", "3-point"))
    return bare_evaluations_to(ravine.level, ravine, method, ravine.start, budget, seed)


def costs(pool: Executor, seeds: Any, *case: Any) -> list[float]:
    return [job.result() for job in [pool.submit(cost, *case, seed) for seed in seeds]]


def tuned_gradient(pool: Executor, variables: int) -> Gradient:
    def score(method: Gradient) -> float:
        found = costs(pool, TUNING_SEEDS, method, variables, TUNING_STEEPNESS, TUNING_BUDGET)
        return statistics.geometric_mean(min(count, 2 * TUNING_BUDGET) for count in found)

    grid = itertools.product((0.01, 0.1, 0.5), (2, 5, variables), ("secant", "steepest"))
    return min(itertools.starmap(Gradient, grid), key=score)


def cell(summary: Summary, budget: int) -> str:
    median, successes = summary.cells
    return f"{median if math.isfinite(summary.median) else f'over {budget:,}'} ({successes})"


def row(pool: Executor, gradient: Gradient, variables: int, steep: float, seeds: int) -> list[str]:
    methods = (Ravine(), gradient, Multistart(), Blind(), None)
    budgets = [GRADIENT_BUDGET if method is gradient else BUDGET for method in methods]
    found = [
        Summary.of(costs(pool, range(seeds), method, variables, steep, budget))
        for method, budget in zip(methods, budgets, strict=True)
    ]
    ratio = min(found[1].median, GRADIENT_BUDGET) / found[0].median
    at_least = "" if math.isfinite(found[1].median) else "over "
    cells = list(map(cell, found, budgets))
    case = f"{variables}, {ESSENTIAL[variables]}", f"{steep:,.0f}"
    return [*case, *cells[:2], f"{at_least}{ratio:.3g}", *cells[2:]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steepness", type=float, nargs="+", default=[1e2, 1e4, 1e6])
    parser.add_argument("--variables", type=int, nargs="+", default=[8, 10], choices=ESSENTIAL)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    rows = []
    with ProcessPoolExecutor(2) as pool:
        for variables in options.variables:
            gradient = tuned_gradient(pool, variables)
            print(f"At {variables} variables the best gradient is {gradient}.", flush=True)
            rows += [row(pool, gradient, variables, s, options.seeds) for s in options.steepness]
    methods = ["`ravine`", "`gradient`", "Ratio", "`multistart`", "`blind`", "SciPy's BFGS"]
    print_table(["Variables, essential", "Steepness", *methods], rows)
    print("The paper: a ratio of hundreds, at 8 to 10 variables.")


if __name__ == "__main__":
    main()
