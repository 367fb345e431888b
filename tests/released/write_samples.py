"""Write a sample run for each method that has none in this format. It never rewrites one.

python tests/released/write_samples.py
"""

import json
import math
from pathlib import Path

import asktell as at

FOLDER = Path(__file__).parent / "format-1"
PLANE = {"a": (-2, 2), "b": at.Real(0.1, 10, log=True)}
EVERY_KIND = PLANE | {
    "volts": at.Real(8, 9.8, step=0.1),
    "taps": at.Integer(1, 8),
    "mode": at.Choice(["fast", 2, None]),
    "pinned": (3, 3),
}
LIMITS = {
    "constraints": {"ripple": (None, 0.5)},
    "region": [at.Linear({"a": 1, "b": 1}, 6), at.Ball({"a": 0, "b": 1}, 5)],
}
SETUPS = {name: {"space": PLANE, "method": name} for name in at.methods.names()} | {
    "auto-mixed": {"space": EVERY_KIND, "goal": "maximize", "x0": {"a": 1}},
    "auto-limits": {"space": PLANE, **LIMITS},
    "auto-noise": {"space": PLANE, "noise": 0.1},
    "auto-drift": {"space": PLANE, "drift": True, "max_step": {"a": 0.5}},
    "ravine-settings": {"space": list(PLANE.values()), "method": at.methods.Ravine(step=0.1)},
}
FIELDS = ("id", "params", "status", "value", "t", "outputs", "reason", "origin", "feasible")


def measure(x):
    return (x[0] - 1) ** 2 + math.log(x[1]) ** 2, {"ripple": float(x[0])}


def contents(optimizer):
    """All that a user can read of the trials, as JSON would hold it."""
    rows = [{field: getattr(trial, field) for field in FIELDS} for trial in optimizer.trials]
    for row, trial in zip(rows, optimizer.trials, strict=True):
        for field in ("x", "gradient", "applied"):
            vector = getattr(trial, field)
            row[field] = None if vector is None else [repr(float(entry)) for entry in vector]
    return json.loads(json.dumps(rows))


def write(path, setup):
    with at.Optimizer(**setup, budget=40, seed=1, path=path) as optimizer:
        for step in range(14):
            trial = optimizer.ask()
            value, outputs = measure(trial.x)
            gradient = [2 * (trial.x[0] - 1)] + [None] * (len(trial.x) - 1) if step == 2 else None
            if step in (3, 9):
                optimizer.fail(trial, "it did not converge", t=step)
            else:
                applied = trial.x if step == 4 else None
                optimizer.tell(
                    trial, value, t=step, outputs=outputs, gradient=gradient, applied=applied
                )
        x = optimizer.trials[1].x.copy()
        x[0] /= 2
        optimizer.add(x, measure(x)[0], outputs=measure(x)[1], t=14)
        optimizer.retract(6)
        optimizer.ask()
        optimizer.ask(outside=True)
        path.with_suffix(".dump").write_bytes(optimizer.dumps())
        path.with_suffix(".json").write_text(json.dumps(contents(optimizer)) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, setup in SETUPS.items():
        if not (FOLDER / f"{name}.asktell").exists():
            write(FOLDER / f"{name}.asktell", setup)
