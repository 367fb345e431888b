"""Start from a spreadsheet's measurements, go on searching, then export and report the run.

python examples/data/see_a_run.py    (needs the report extra; writes to the current folder)
"""

import math
from pathlib import Path

import asktell as at
from asktell.adapters.report import plots, to_html
from asktell.adapters.tables import import_table, to_csv

SPACE = {
    "bias": at.Real(0.5, 3, step=0.001),
    "feedback": at.Integer(100, 10_000, log=True),
    "stage": at.Choice(["single", "cascode"]),
}


def measure(bias, feedback, stage):
    """A made-up amplifier, whose bias and feedback must be matched."""
    if bias > 2.7:
        raise RuntimeError("thermal shutdown")
    decades = math.log10(feedback) - 3
    distortion = 0.8 + 12 * (bias - 1.6 - 0.6 * decades) ** 2 + 0.5 * (decades + 0.2) ** 2
    cascode = stage == "cascode"
    return distortion + 0.3 * (not cascode), 1.17 * bias + 0.4 * cascode


limits = {"power": (None, 2.5)}
with at.Optimizer(SPACE, budget=80, seed=1, constraints=limits, path="amplifier.asktell") as run:
    print(import_table(run, Path(__file__).with_name("earlier.csv"), objective="distortion"))
    while not run.done:
        trial = run.ask()
        try:
            distortion, power = measure(**trial.params)
        except RuntimeError as error:
            run.fail(trial, error)
        else:
            run.tell(trial, distortion, outputs={"power": power})
    Path("amplifier.csv").write_text(to_csv(run), encoding="utf-8", newline="")
    Path("amplifier.html").write_text(to_html(run), encoding="utf-8")
    plots(run)["progress"].savefig("progress.png")
    print(run.recommend())
print("Wrote amplifier.csv, amplifier.html and progress.png")
