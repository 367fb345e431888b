"""Offline error on Branke's Moving Peaks, scenario 2, as DEAP implements it.

    python -m benchmarks.moving_peaks [--changes 100] [--seeds 0 1 2] [--shift 1.0]

Ten cones in five dimensions move, with λ = 0, after every 5,000 evaluations. Nobody is told.
The published figures are for a shift of 1, where DEAP's own scenario has 1.5.
"""

from __future__ import annotations

import argparse
import functools
import random
import statistics
from concurrent.futures import ProcessPoolExecutor

from deap.benchmarks import movingpeaks

import asktell as at

PUBLISHED = {"mQSO": 1.75, "sslPSO": 0.75}
DIMENSION = 5


def offline_error(seed: int, changes: int, shift: float) -> float:
    scenario = movingpeaks.SCENARIO_2 | {"lambda_": 0.0, "move_severity": shift}
    peaks = movingpeaks.MovingPeaks(DIMENSION, random.Random(seed), **scenario)
    space = [(scenario["min_coord"], scenario["max_coord"])] * DIMENSION
    method = at.methods.Track(nonlocal_share=0.9)
    optimizer = at.Optimizer(space, method, goal="maximize", drift=True, seed=seed, keep=1000)
    for step in range(changes * scenario["period"]):
        trial = optimizer.ask()
        optimizer.tell(trial, peaks(trial.x.tolist())[0], t=step)
    return peaks.offlineError()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--changes", type=int, default=100)
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(10)))
    parser.add_argument("--shift", type=float, default=1.0)
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    run = functools.partial(offline_error, changes=args.changes, shift=args.shift)
    errors = []
    with ProcessPoolExecutor(args.jobs) as pool:
        for seed, error in zip(args.seeds, pool.map(run, args.seeds), strict=True):
            print(f"seed {seed:<4}{error:6.2f}", flush=True)
            errors.append(error)
    spread = statistics.stdev(errors) / len(errors) ** 0.5 if len(errors) > 1 else float("nan")
    print(f"track    {statistics.mean(errors):6.2f} ± {spread:.2f} (standard error)")
    for name, error in PUBLISHED.items():
        print(f"{name:9}{error:6.2f}")


if __name__ == "__main__":
    main()
