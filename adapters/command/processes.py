"""Running one program so that nothing of it outlives its trial."""

from __future__ import annotations

import contextlib
import errno
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from asktell.adapters.command import tree
from asktell.adapters.simulator import Halt

STDOUT, STDERR = "stdout.txt", "stderr.txt"
STOP = ".asktell-stop"  # this file in a folder interrupts its program, from any process
MOST_PRINTED = 2**30  # bytes; a program that prints more is ended before it fills the disk
_SHUTDOWN_SECONDS = 0.5
_BUSY_SECONDS = 5.0
_OUT_OF_RESOURCES = (errno.EAGAIN, errno.EMFILE, errno.ENFILE, errno.ENOMEM)

_interrupted: set[str] = set()


class Interrupted(Halt):
    """The run is stopping. This says nothing about the trial's point."""


class _Guard:
    """The pipe to this process's guard, which starts on first use."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pipe: int | None = None

    def tell(self, output: str, leader: object) -> None:
        if sys.platform == "win32":
            return
        with self._lock, contextlib.suppress(OSError, NotImplementedError):
            if self._pipe is None:
                reading, self._pipe = os.pipe()
                actions = [
                    (os.POSIX_SPAWN_DUP2, reading, 0),
                    (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0),
                    (os.POSIX_SPAWN_DUP2, 1, 2),
                ]
                argv = [sys.executable, "-I", "-S", tree.__file__]
                try:
                    os.posix_spawn(argv[0], argv, os.environ, file_actions=actions, setsid=True)
                finally:
                    os.close(reading)
            os.write(self._pipe, f"{os.fsencode(output).hex()} {leader}\n".encode())

    def forget(self) -> None:
        """A forked child needs a guard of its own, and must not keep its parent's waiting."""
        if self._pipe is not None:
            os.close(self._pipe)
        self._lock, self._pipe = threading.Lock(), None


_guard = _Guard()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_guard.forget)


def interrupt(owner: str) -> None:
    """Make every `run` of this owner in this process raise Interrupted, now and later."""
    _interrupted.add(owner)


def run(argv: Sequence[str], folder: Path, timeout: float | None, owner: str) -> str | None:
    """Run a program in `folder`, with no shell. Return why it failed, or None."""
    if owner in _interrupted:
        raise Interrupted("the run is stopping")
    folder = Path(os.path.realpath(folder))
    output = str(folder / STDOUT)
    _guard.tell(output, "?")
    try:
        with open(output, "wb") as stdout, open(folder / STDERR, "wb") as stderr:
            try:
                process = _start(argv, folder, stdout, stderr)
            except (OSError, ValueError) as error:
                if getattr(error, "errno", None) in _OUT_OF_RESOURCES:
                    raise
                cause = getattr(error, "strerror", None) or error
                return f"cannot start {os.path.basename(argv[0])}: {cause}"
            try:
                _guard.tell(output, process.pid)
                return _watch(process, folder, timeout, owner, (stdout.fileno(), stderr.fileno()))
            finally:
                if process.poll() != 0:
                    tree.end_tree(process.pid, output)
                elif sys.platform != "win32":
                    with contextlib.suppress(OSError):  # what it left in the background
                        os.killpg(process.pid, signal.SIGKILL)
                process.wait()
    finally:
        _guard.tell(output, "-")


def _start(
    argv: Sequence[str], folder: Path, stdout: IO[bytes], stderr: IO[bytes]
) -> subprocess.Popen[bytes]:
    deadline = time.monotonic() + _BUSY_SECONDS
    while True:
        try:
            return subprocess.Popen(
                argv,
                cwd=folder,
                env={**os.environ, "PWD": str(folder)},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
            )
        except OSError as error:
            # Another thread's child may hold a program that was just copied open for a moment.
            if error.errno != errno.ETXTBSY or time.monotonic() > deadline:
                raise
            time.sleep(0.01)


def _watch(
    process: subprocess.Popen[bytes],
    folder: Path,
    timeout: float | None,
    owner: str,
    streams: tuple[int, int],
) -> str | None:
    def pause(seconds: float) -> None:
        time.sleep(seconds)
        if owner in _interrupted or os.path.exists(folder / STOP):
            raise Interrupted("the run is stopping")

    began = time.monotonic()
    while (status := process.poll()) is None:
        elapsed = time.monotonic() - began
        if timeout is not None and elapsed > timeout:
            return f"timed out after {timeout:g} s"
        if sum(os.fstat(stream).st_size for stream in streams) > MOST_PRINTED:
            return f"printed more than the limit of {MOST_PRINTED / 2**20:g} MB"
        pause(min(0.001 + elapsed / 50, 0.05))
    # A batch system signals every process. If this one is next, the point is not to blame.
    if abs(status) in (128 + 2, 128 + 15) or -status in (1, 2, 9, 15):
        pause(_SHUTDOWN_SECONDS)
    if status >= 0:
        return f"exit status {status}" if status else None
    names = {number.value: number.name for number in signal.Signals}
    return f"killed by signal {names.get(-status, -status)}"
