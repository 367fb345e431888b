"""Score solvers on a track beside the peers' recorded figures.

    python -m benchmarks.yardstick static asktell:auto
    python -m benchmarks.yardstick static asktell:auto slsqp --dim 3 8 --instance 7

Scores count evaluations, so recorded figures hold on any machine. Times do not: name a peer to run
it again. A solver appears only if it has a figure for every case chosen. The peers were recorded
with scipy 1.17.1, nlopt 2.11.0, cma 4.6.0, Py-BOBYQA 1.5.0, PyBADS 1.5.1, nevergrad 1.0.12 and
optuna 5.1.0.
"""

from __future__ import annotations

import argparse
import itertools

from benchmarks.yardstick.scores import FIGURES, measure, record, recorded, show, summary
from benchmarks.yardstick.tracks import TRACKS


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("track", choices=TRACKS)
    parser.add_argument("solvers", nargs="*", help="asktell:METHOD, or a peer's name")
    parser.add_argument("--problem", nargs="+", help="BBOB function numbers, or drift scenes")
    parser.add_argument("--dim", type=int, nargs="+")
    parser.add_argument("--instance", type=int, nargs="+")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--record", action="store_true", help="store the figures")
    args = parser.parse_args()
    problems, dims, instances = (
        list(dict.fromkeys(column)) for column in zip(*TRACKS[args.track].cases, strict=True)
    )
    if args.problem:
        problems = [int(name) if name.isdigit() else name for name in args.problem]
    cases = list(itertools.product(problems, args.dim or dims, args.instance or instances))
    folder, fresh = FIGURES / args.track, {}
    for solver in args.solvers:
        fresh[solver] = measure(args.track, solver, cases, args.jobs)
        if args.record:
            record(folder, solver, recorded(folder).get(solver, {}) | fresh[solver])
    table = summary(args.track, recorded(folder) | fresh, cases)
    if not table:
        parser.error("no figures are recorded for these cases: name the solvers to run")
    show(table)


if __name__ == "__main__":
    main()
