"""The cost of durability, of opening a long run, and of importing: python -m benchmarks.storage"""

from __future__ import annotations

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import asktell as at

DIMENSION = 10
SPACE = [(-5, 5)] * DIMENSION

OPEN = """
import sys, time
import asktell as at
began = time.perf_counter()
optimizer = at.Optimizer.open(sys.argv[1])
optimizer.ask()
seconds = time.perf_counter() - began
peak = [line for line in open("/proc/self/status") if line.startswith("VmHWM")][0].split()[1]
print(seconds, int(peak) / 1024)
"""
IMPORT = "import time; began = time.perf_counter(); import {}; print(time.perf_counter() - began)"


def python(*arguments: str) -> list[float]:
    output = subprocess.check_output([sys.executable, "-c", *arguments], text=True)
    return [float(word) for word in output.split()]


def steps(optimizer: at.Optimizer, count: int) -> None:
    for _ in range(count):
        trial = optimizer.ask()
        optimizer.tell(trial, float(trial.x @ trial.x))


def durable_step(folder: Path, rounds: int = 10, count: int = 100) -> None:
    """The two take turns, because the time of an fsync swings with the machine's load."""
    import optuna
    from optuna.storages.journal import JournalFileBackend

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    storage = optuna.storages.JournalStorage(JournalFileBackend(str(folder / "optuna.log")))
    study = optuna.create_study(storage=storage, sampler=optuna.samplers.RandomSampler(0))

    def optuna_steps() -> None:
        for _ in range(count):
            trial = study.ask()
            study.tell(
                trial, sum(trial.suggest_float(f"x{i}", -5, 5) ** 2 for i in range(DIMENSION))
            )

    with at.Optimizer(SPACE, "blind", seed=0, path=folder / "durable.asktell") as optimizer:
        contenders = {"asktell": lambda: steps(optimizer, count), "optuna": optuna_steps}
        seconds: dict[str, list[float]] = {name: [] for name in contenders}
        for _ in range(rounds):
            for name, work in contenders.items():
                began = time.perf_counter()
                work()
                seconds[name].append((time.perf_counter() - began) / count)
        for name, work in contenders.items():
            with mock.patch("os.fsync", wraps=os.fsync) as fsync:
                work()
            each = 1e3 * statistics.median(seconds[name])
            print(f"{name}: {each:.2f} ms and {fsync.call_count / count:g} fsyncs an ask and tell")
    ratio = statistics.median(seconds["optuna"]) / statistics.median(seconds["asktell"])
    print(f"optuna / asktell: {ratio:.1f}")


def long_run(folder: Path) -> None:
    path = folder / "long.asktell"
    for count in (10_000, 30_000, 100_000):
        # Writing is not what is timed here, so it need not wait for the disk.
        with mock.patch("os.fsync", int), at.Optimizer(SPACE, "blind", seed=0, path=path) as run:
            steps(run, count - run.ended)
        seconds, peak = sorted(python(OPEN, str(path)) for _ in range(3))[1]
        size = path.stat().st_size / 1e6
        print(f"{count} trials: {size:.1f} MB on file, opens in {seconds:.2f} s and {peak:.0f} MB")


def importing(rounds: int = 15) -> None:
    compileall.compile_dir(at.__path__[0], quiet=1)  # as pip has done for the dependencies
    pairs = [
        [python(IMPORT.format(names))[0] for names in ("asktell", "numpy, attrs, msgpack")]
        for _ in range(rounds)
    ]
    ours, theirs = (1e3 * statistics.median(times) for times in zip(*pairs, strict=True))
    print(f"import: {ours:.0f} ms, its dependencies {theirs:.0f} ms, ratio {ours / theirs:.2f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory(dir=".") as scratch:
        durable_step(Path(scratch))
        long_run(Path(scratch))
    importing()
