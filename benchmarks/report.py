"""Report, export and import on long and wide runs: python -m benchmarks.report [FOLDER]

Times are the CPU seconds of the whole command. With FOLDER, the runs and pages are kept there.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from asktell.adapters.study.loading import load
from benchmarks.tables import print_table

COMMAND = "import sys; from asktell.adapters.cli import main; sys.exit(main())"


def write_study(path: Path, dimension: int) -> Path:
    lines = [f"x{axis} = {{ low = -5, high = 5 }}" for axis in range(dimension)]
    limits = "[constraints]\nload = { max = 3 }"
    path.write_text("\n".join(['method = "blind"', "[parameters]", *lines, limits]))
    return path


def fill(study: Path, count: int, dimension: int) -> None:
    """Points that close in on a ravine's minimum, with failures on one side."""
    rng = np.random.default_rng(0)
    radii = np.geomspace(2, 0.02, count)[:, None]
    points = (1 + radii * rng.standard_normal((count, dimension))).clip(-5, 5)
    values = 100 * (np.diff(points) ** 2).sum(axis=1) + (points.mean(axis=1) - 1) ** 2
    rows = [
        {"point": x, "value": value, "outputs": {"load": x[0] + x[1]}}
        if x[2] < 3
        else {"point": x, "reason": f"no convergence after {x[2]:.3f} s"}
        for x, value in zip(points.tolist(), values.tolist(), strict=True)
    ]
    with load(study).open() as optimizer:
        optimizer.add_all(rows)


def cost(*arguments: object) -> str:
    command = [sys.executable, "-c", COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"asktell {arguments[0]} failed")
    return f"{usage.ru_utime + usage.ru_stime:.1f} s"


def main(folder: Path) -> None:
    rows = []
    for count, dimension in ((300, 5), (100_000, 10), (5_000, 100)):
        study = write_study(folder / f"run{dimension}.toml", dimension)
        copy, table = write_study(folder / f"copy{dimension}.toml", dimension), folder / "run.csv"
        fill(study, count, dimension)
        report = cost("report", study)
        size = f"{study.with_suffix('.html').stat().st_size / 1e6:.1f} MB"
        moves = cost("export", study, "-o", table), cost("import", copy, table)
        rows.append([f"{count:,}", dimension, cost("status", study), report, size, *moves])
    print_table(["Trials", "Parameters", "status", "report", "Page", "export", "import"], rows)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
