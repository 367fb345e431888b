"""The commands that run a simulator: demo, init, check and run."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
import tempfile
import time
from importlib import resources
from pathlib import Path
from typing import Any

from asktell.adapters.cli import display
from asktell.adapters.cli.progress import Progress
from asktell.adapters.command import templates
from asktell.adapters.command.program import Command
from asktell.adapters.simulator import Outcome
from asktell.adapters.study import folders, runner
from asktell.adapters.study.loading import SUFFIX, Study, load
from asktell.adapters.study.signals import Signals
from asktell.errors import AskTellError, InputError
from asktell.optimizer import Optimizer


def add_commands(commands: Any) -> None:
    demo = commands.add_parser("demo", help="tune a PID controller on a bundled simulator")
    demo.add_argument("folder", nargs="?", metavar="FOLDER", help="keep the demo's files here")
    demo.set_defaults(handler=_demo)
    init = commands.add_parser("init", help="write a starter study")
    init.add_argument("study", nargs="?", default="study.toml", metavar="STUDY")
    init.set_defaults(handler=_init)
    check = commands.add_parser("check", help="try a study once, and show what was read")
    check.add_argument("study", metavar="STUDY")
    check.set_defaults(handler=_check)
    run = commands.add_parser("run", help="run or resume a study")
    run.add_argument("study", metavar="STUDY")
    run.add_argument("--workers", type=int, metavar="N", help="trials at once, over the study's")
    run.add_argument("--scheduler", metavar="ADDRESS", help="run the trials on a Dask cluster")
    run.set_defaults(handler=lambda given: _run(load(given.study), given.workers, given.scheduler))


def _bundled(name: str) -> bytes:
    return resources.files("asktell.adapters.demo").joinpath(name).read_bytes()


def _demo(arguments: argparse.Namespace) -> int:
    with contextlib.ExitStack() as stack:
        folder = Path(arguments.folder or stack.enter_context(tempfile.TemporaryDirectory()))
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("pid.toml", "plant.py"):
            if not (folder / name).exists():
                (folder / name).write_bytes(_bundled(name))
        print("Tuning a PID controller. Each trial runs plant.py, a simulator of a heater with a")
        print("delay, for the least tracking error with at most 5 % overshoot.\n")
        study = load(folder / "pid.toml")
        if exit_status := _run(study, resumable=bool(arguments.folder)):
            return exit_status
        optimizer = Optimizer.open(study.run_path, readonly=True)
        print()
        for title, trial in (("At the start", optimizer.trials[0]), ("Tuned", optimizer.best)):
            if trial is not None and trial.value is not None:
                readings = {study.objective: trial.value, **trial.outputs}
                print(f"{title + ':':<14}" + ", ".join(f"{k} {v:.3g}" for k, v in readings.items()))
    if arguments.folder:
        print(f"\nNext: read {study.path}, and try `{display.command('status', study.run_path)}`.")
    else:
        print(
            "\nNext: `asktell demo FOLDER` keeps these files, and `asktell init` starts your own."
        )
    return 0


def _init(arguments: argparse.Namespace) -> None:
    path = Path(arguments.study)
    if path.suffix == SUFFIX:
        raise InputError(f"{SUFFIX} marks a run file; name the study {path.with_suffix('.toml')}")
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with open(path, "xb") as file:
            file.write(_bundled("starter.toml"))
    except FileExistsError:
        raise InputError(f"{path} exists already; give the new study another name") from None
    print(f"Wrote {path}. Put in your parameters and command, then:")
    print(f"  {display.command('check', path)}\n  {display.command('run', path)}")


def _check(arguments: argparse.Namespace) -> int:
    study = load(arguments.study)
    study.check_run()
    params = Optimizer(study.space, **study.arguments).ask().params
    if study.table is None:
        print(f"{study.path} is valid. It has no [simulator], so use `asktell ask` and `tell`.")
        print(f"Its first point:\n{display.listed(params)}")
        return 0
    simulator = study.simulator().placed(study.trials_path)
    with Signals() as signals, runner.opened(study, simulator, signals):
        print(f"{study.path} is valid. Trying its first point:\n{display.listed(params)}")
        sys.stdout.flush()
        began = time.monotonic()
        with signals.welcome():
            outcome = runner.measure(simulator, study.context.readings, study.retries, params, 0)
        seconds = time.monotonic() - began
    if isinstance(simulator, Command) and simulator.driver is None:
        used = set().union(*map(templates.names_in, simulator.texts))
        if unused := [name for name in params if name not in used]:
            print(f"In no template or argument, so only in params.json: {', '.join(unused)}")
    if outcome.folder is not None:
        folders.store(outcome, study.trials_path / "check")
        print(f"Its files are in {os.path.relpath(study.trials_path / 'check')}.", flush=True)
    if outcome.failure is not None:
        raise AskTellError(f"the trial failed: {outcome.failure}")
    print(f"Read in {display.duration(seconds)}:\n{_readings(study, outcome)}")
    return 0


def _readings(study: Study, outcome: Outcome) -> str:
    rows = {name: display.short(value) for name, value in outcome.readings.items()}
    rows[study.objective] += f"  (to {study.arguments['goal']})"
    for name, (low, high) in study.constraints.items():
        value = outcome.readings[name]
        met = (low is None or value >= low) and (high is None or value <= high)
        sides = [
            f"{side} {edge:g}" for side, edge in (("min", low), ("max", high)) if edge is not None
        ]
        rows[name] += f"  ({', '.join(sides)}: {'met' if met else 'not met'})"
    for kind, vector in (("gradient", outcome.gradient), ("applied", outcome.applied)):
        rows |= {f"{kind}.{name}": display.short(value) for name, value in (vector or {}).items()}
    return display.listed(rows)


def _run(
    study: Study, workers: int | None = None, scheduler: str | None = None, resumable: bool = True
) -> int:
    progress = Progress(study.trials_path)
    flags = [
        *(["--workers", workers] * bool(workers)),
        *(["--scheduler", scheduler] * bool(scheduler)),
    ]
    again = display.command("run", study.path, *flags)
    try:
        try:
            optimizer = runner.execute(study, None, workers, scheduler, progress)
        finally:
            progress.finish()
    except KeyboardInterrupt as stop:
        if progress.optimizer is not None:
            progress.say(
                display.advice(display.recommendation_of(progress.optimizer), study.objective)
            )
        resume = f" Every result is saved. To resume: {again}" * resumable
        with contextlib.suppress(OSError):
            print(f"Stopped.{resume}", file=sys.stderr)
        return 128 + int(getattr(stop, "number", 2))
    except AskTellError as error:
        if progress.optimizer is None:
            raise
        lines = [str(error), f"Once that is mended, resume with: {again}"]
        if not any(trial.value is not None for trial in progress.optimizer.trials):
            lines.append(
                f"Failed points count against the budget and are avoided; to start afresh, delete "
                f"{study.run_path}. `{display.command('check', study.path)}` tries one point."
            )
        raise AskTellError("\n".join(lines)) from None
    if not optimizer.done:
        progress.say(
            "The remaining trials are pending in other hands; `asktell status` lists them."
        )
    progress.say(display.advice(display.recommendation_of(optimizer), study.objective))
    return 0
