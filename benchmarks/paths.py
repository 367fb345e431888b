"""Draw each method's path on one function of two variables, for docs/methods.md.

python -m benchmarks.paths [--output docs/images/paths.png]
"""

from __future__ import annotations

import argparse
import io
import warnings
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import asktell as at
from asktell.models.arrays import Array

METHODS = (
    *("auto", "quadratic", "cma", "bayes", "track"),
    *("blind", "gradient", "multistart", "ravine", "smoothing"),
    *("potential", "tunneling", "polyhedron", "spherical", "elliptical"),
)
BOUNDS, START, MINIMIZER = [(-2, 2), (-1, 3)], (-1.6, 0.0), (1.0, 1.0)
TRIALS = 300


def landscape(x: Array) -> Array:
    """A curved ravine down to 0 at (1, 1), with a shallow well on the way."""
    return np.asarray(
        8 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2 * (1 + 0.5 * np.cos(4 * x[0] + 0.6))
    )


def draw(axes: Axes, method: str) -> None:
    optimizer = at.Optimizer(
        BOUNDS, method, x0=START, budget=TRIALS, seed=1, drift=method == "track"
    )
    while not optimizer.done:
        trial = optimizer.ask()
        optimizer.tell(trial, landscape(trial.x), t=trial.id)
    points = np.array([trial.x for trial in optimizer.trials]).T
    values = landscape(points)
    records = points[:, values == np.minimum.accumulate(values)]
    grid = np.array(np.meshgrid(*(np.linspace(*bound, 200) for bound in BOUNDS)))
    axes.contourf(*grid, np.log10(landscape(grid) + 0.05), 9, cmap="Greys_r", vmin=-6, vmax=2)
    axes.scatter(*points, s=5, color="#1f5fa8", linewidths=0, clip_on=False)
    axes.plot(*records, color="#d9480f", linewidth=1.2)
    axes.plot(*START, "o", color="#d9480f", markersize=4)
    axes.plot(*MINIMIZER, "+", color="black", markersize=9)
    axes.set_title(method, loc="left", fontsize=10, fontweight="bold", pad=3)
    axes.set_title(f"{values.min():.1g}", loc="right", fontsize=9, pad=3)
    axes.set(xlim=BOUNDS[0], ylim=BOUNDS[1], xticks=[], yticks=[])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("docs/images/paths.png"))
    output = parser.parse_args().output
    warnings.simplefilter("error", at.AskTellWarning)
    figure = Figure(figsize=(10, 6.4), layout="constrained")
    for axes, method in zip(figure.subplots(3, 5).flat, METHODS, strict=True):
        draw(axes, method)
    full_colour = io.BytesIO()
    figure.savefig(full_colour, dpi=110)
    output.parent.mkdir(parents=True, exist_ok=True)
    Image.open(full_colour).convert("RGB").quantize(128).save(output, optimize=True)


if __name__ == "__main__":
    main()
