"""One trial of a command: its folder, its process and its readings."""

from __future__ import annotations

import contextlib
import json
import math
import os
import re
import shutil
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import attrs

from asktell.adapters import text
from asktell.adapters.command import dakota, processes, readings, templates
from asktell.adapters.command.templates import Input
from asktell.adapters.simulator import Context, Halt, Outcome, Simulator
from asktell.errors import InputError

PARAMS = "params.json"
LONGEST_OUTPUT = 16 * text.MEGABYTE  # of more, only this much of the end is read
LARGEST_RETURN = 4 * text.MEGABYTE  # of a folder on another machine
_TAIL_LINES, _TAIL_BYTES = 15, 3000
SHELL_SIGNS = frozenset(["<", ">", ">>", "2>", "2>&1", "|", "&&"])
_STACK_FRAME = re.compile(r"^#[0-9]++ ++0x[0-9a-f]++ .*\n(?:\tat .*\n)?", re.MULTILINE)
_MOST_NAMED = 8
_FROM_HERE = re.compile(r"\{\{ *here *\}\}/([^\n\"']+)")


@attrs.frozen
class Command(Simulator):
    context: Context
    argv: tuple[str, ...]
    templates: tuple[Input, ...] = ()
    files: tuple[Input, ...] = ()
    output: str | None = None  # None: standard output
    timeout: float | None = None
    driver: dakota.Dakota | None = None
    work: Path | None = None
    luggage: tuple[Input, ...] = ()  # what `{{here}}` must hold on another machine
    owner: str = attrs.field(factory=lambda: os.urandom(4).hex())

    @property
    def texts(self) -> list[str]:
        return [*self.argv, *(template.template for template in self.templates)]

    def values(self, params: Mapping[str, Any], trial: int, here: Path) -> dict[str, Any]:
        return {"here": str(here), "python": sys.executable, "trial": trial, **params}

    def placed(self, work: Path | None) -> Command:
        return attrs.evolve(self, work=work, luggage=() if work else self._pack())

    def _pack(self) -> tuple[Input, ...]:
        folder = self.context.folder
        luggage = {file.name: file for file in self.files}
        for path in dict.fromkeys(path for t in self.texts for path in _FROM_HERE.findall(t)):
            # In a template the path may have spaces in it, or more words after it.
            for name in filter(templates.inner_path, [path.strip(), re.split(r"[\s,;)]", path)[0]]):
                room = templates.LARGEST_INPUT - sum(len(file.data) for file in luggage.values())
                with contextlib.suppress(InputError):  # then the workers must have it in place
                    luggage |= {file.name: file for file in templates.gather(folder, [name], room)}
        return tuple(luggage.values())

    def open(self) -> None:
        program = self.argv[0]
        inputs = {file.name for file in (*self.templates, *self.files)}
        by_parameter = templates.names_in(program) & {*self.context.space, "trial"}
        if self.work is None or by_parameter or templates.inner_path(program) in inputs:
            return
        program = templates.fill(program, self.values({}, 0, self.context.folder))
        if shutil.which(program) is None:
            fault = "is not found, on the PATH or beside the study"
            if os.path.isfile(program):
                fault = "is not executable; chmod +x it, or put its interpreter first"
            raise InputError(f"simulator.command: the program {program} {fault}")

    def interrupt(self) -> None:
        processes.interrupt(self.owner)
        for folder in self.work.glob(f"*-{self.owner}-*") if self.work else ():
            with contextlib.suppress(OSError):
                (folder / processes.STOP).touch()

    def evaluate(self, params: dict[str, Any], trial: int) -> Outcome:
        try:
            if self.work is None:
                return self._evaluate_away(params, trial)
            return self._evaluate_here(params, trial, self.work)
        except OSError as error:  # a full disk, say, which is no fault of the point
            raise Halt(f"cannot run trial {trial}: {error}") from None

    def _evaluate_here(self, params: dict[str, Any], trial: int, work: Path) -> Outcome:
        # No two attempts share a folder, so one that outlived its run can spoil no other.
        folder = work / f"{trial}-{self.owner}-{os.urandom(4).hex()}"
        folder.mkdir(parents=True)
        try:
            outcome = self._attempt(params, trial, folder, self.context.folder)
        except BaseException:
            shutil.rmtree(folder, ignore_errors=True)
            raise
        return attrs.evolve(outcome, folder=str(folder))

    def _evaluate_away(self, params: dict[str, Any], trial: int) -> Outcome:
        with tempfile.TemporaryDirectory(prefix="asktell-", ignore_cleanup_errors=True) as scratch:
            here, folder = self.context.folder, Path(scratch, "trial")
            if not (os.path.isdir(here) and all(_is_in(here, file) for file in self.luggage)):
                here = Path(scratch, "study")
                here.mkdir()
                for file in self.luggage:
                    file.write(here)
            folder.mkdir()
            outcome = self._attempt(params, trial, folder, here)
            return attrs.evolve(outcome, files=_smallest_files(folder))

    def _attempt(self, params: dict[str, Any], trial: int, folder: Path, here: Path) -> Outcome:
        values = self.values(params, trial, here)
        (folder / PARAMS).write_text(json.dumps(params, indent=2) + "\n")
        for file in (*self.files, *(template.filled(values) for template in self.templates)):
            file.write(folder)
        argv = [templates.fill(word, values) for word in self.argv]
        if self.driver is not None:
            (folder / dakota.PARAMETERS).write_bytes(self.driver.parameters(params, trial).encode())
            argv += [dakota.PARAMETERS, dakota.RESULTS]
        failure = processes.run(argv, folder, self.timeout, self.owner)
        outcome = Outcome(failure=failure) if failure else self._read(folder)
        if outcome.failure is None:
            return outcome
        lines = [outcome.failure, *self._hints(folder)]
        for name in dict.fromkeys([self.output, processes.STDOUT, processes.STDERR]):
            if name and (tail := _tail(folder / name)):
                lines += [f"--- end of {name} ---", tail.replace(os.path.realpath(folder), ".")]
        return Outcome(failure="\n".join(lines))

    def _read(self, folder: Path) -> Outcome:
        path, source = folder / (self.output or processes.STDOUT), self.output or "standard output"
        if not path.is_file():
            return Outcome(failure=f"the simulator wrote no {source}{self._written(folder)}")
        if path.stat().st_size > LONGEST_OUTPUT:
            limit = f"{LONGEST_OUTPUT / text.MEGABYTE:g} MB"
            if self.driver is not None:
                return Outcome(failure=f"{source} is larger than the limit of {limit}")
            source = f"the last {limit} of {source}"
        output = text.read_end(path, LONGEST_OUTPUT)
        if self.driver is None:
            outcome = readings.read(output, self.context, source)
            if self.output is None and (outcome.failure or "").startswith("no reading"):
                written = self._written(folder)
                advice = "; simulator.output names one to read" * bool(written)
                return Outcome(failure=f"{outcome.failure}{written}{advice}")
            return outcome
        outcome = self.driver.results(output)
        for name in self.context.readings:
            if not math.isfinite(value := outcome.readings.get(name, 0.0)):
                return Outcome(failure=f"the reading {name!r} is {value}")
        return outcome

    def _hints(self, folder: Path) -> list[str]:
        """Slips in a study that could explain a failed trial."""
        hints = [
            f"{word} is beside the study, not in the trial's folder: write {{{{here}}}}/{word}, "
            "or list it in simulator.files"
            for word in filter(templates.inner_path, self.argv[1:])
            if os.path.isfile(self.context.folder / word) and not os.path.exists(folder / word)
        ]
        if signs := [word for word in self.argv[1:] if word in SHELL_SIGNS]:
            hints.append(f'there is no shell to act on {signs[0]}; write ["sh", "-c", "…"]')
        fields = [f"{{{{{name}}}}}".encode() for name in self.context.space]
        hints += [
            f"{file.name} holds a parameter's field, but only simulator.templates are filled in"
            for file in self.files
            if any(field in file.data for field in fields)
        ][:_MOST_NAMED]
        return hints

    def _written(self, folder: Path) -> str:
        """A line naming what the simulator wrote, where the readings may have gone."""
        ours = {PARAMS, dakota.PARAMETERS, processes.STDOUT, processes.STDERR}
        ours |= {file.name.partition("/")[0] for file in (*self.templates, *self.files)}
        names = sorted(set(os.listdir(folder)) - ours)
        more = ", …" * (len(names) > _MOST_NAMED)
        return f"\nfiles that it wrote: {', '.join(names[:_MOST_NAMED])}{more}" * bool(names)


def _is_in(folder: Path, file: Input) -> bool:
    try:
        return (folder / file.name).read_bytes() == file.data
    except OSError:
        return False


def _tail(path: Path) -> str:
    if not path.is_file():
        return ""
    # gfortran's backtrace would push its message out of the tail.
    lines = _STACK_FRAME.sub("", readings.tidy(text.read_end(path, 16 * _TAIL_BYTES))).split("\n")
    tail = "\n".join([line.rstrip() for line in lines if line.strip()][-_TAIL_LINES:])
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", tail[-_TAIL_BYTES:])


def _smallest_files(folder: Path) -> dict[str, bytes]:
    sized = sorted((path.stat().st_size, path) for path in folder.rglob("*") if path.is_file())
    files, room = {}, LARGEST_RETURN
    for size, path in sized[: templates.MOST_INPUTS]:
        if (room := room - size) >= 0:
            with contextlib.suppress(OSError):
                files[path.relative_to(folder).as_posix()] = path.read_bytes()
    return files
