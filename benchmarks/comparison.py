"""Run `auto` on the three tracks, print each table, and draw the README's plot.

python -m benchmarks.comparison [PICTURE]
"""

from __future__ import annotations

import argparse

from matplotlib.figure import Figure

from benchmarks.yardstick.scores import FIGURES, measure, recorded, show, summary
from benchmarks.yardstick.tracks import TRACKS

OURS = "asktell:auto"
PANELS = {
    "static": ("Exact readings", "share of targets met (higher is better)"),
    "noisy": ("Noisy readings", "share of targets met (higher is better)"),
    "drift": ("A moving optimum", "cost of the search (lower is better)"),
}
LABELS = {
    OURS: "asktell",
    "hindsight": "best peer of each problem,\nin hindsight",
    "slsqp+lq-cma": "SLSQP, then lq-CMA-ES",
    "slsqp": "SLSQP",
    "lq-cma": "lq-CMA-ES",
    "bads": "PyBADS",
    "bobyqa": "BOBYQA",
    "py-bobyqa": "Py-BOBYQA",
    "nelder-mead": "Nelder-Mead",
    "ngopt": "Nevergrad NGOpt",
    "cma": "pycma",
    "tpe": "Optuna TPE",
    "spsa": "SPSA, best gains",
    "seeking": "extremum seeking,\nbest gains",
    "cma-floor": "pycma, best step floor",
}


def best_of_each_family(table: dict[str, dict[str, float]]) -> dict[str, float]:
    """The table is sorted best first."""
    bars: dict[str, float] = {}
    for name, row in table.items():
        if (family := name if name == OURS else name.partition(":")[0]) in LABELS:
            bars.setdefault(family, row["all"])
    return bars


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="comparison.png")
    picture, figure = parser.parse_args().picture, Figure((13, 4), layout="constrained")
    for axes, (track, (title, meaning)) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        cases = TRACKS[track].cases
        table = summary(
            track, recorded(FIGURES / track) | {OURS: measure(track, OURS, cases)}, cases
        )
        show(table)
        bars = best_of_each_family(table)
        colours = [{OURS: "#0b62a4", "hindsight": "#dddddd"}.get(name, "#999999") for name in bars]
        drawn = axes.barh([LABELS[name] for name in bars], list(bars.values()), color=colours)
        axes.bar_label(drawn, fmt="%.4f" if track == "drift" else "%.3f", padding=3)
        axes.set(title=title, xlabel=meaning, xlim=(0, 1.2 * max(bars.values())))
        axes.invert_yaxis()
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=110)


if __name__ == "__main__":
    main()
