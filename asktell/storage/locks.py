"""Locks that the operating system drops when their process dies."""

from __future__ import annotations

import contextlib
import os
import sys

if sys.platform == "win32":
    import msvcrt
    import time

    _FAR = 2**40  # Windows locks keep readers out too, so lock a byte that no file reaches

    def try_lock(descriptor: int) -> bool:
        os.lseek(descriptor, _FAR, os.SEEK_SET)
        try:
            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        except PermissionError:
            return False
        return True

    def lock(descriptor: int) -> None:
        while not try_lock(descriptor):
            time.sleep(0.002)

    def unlock(descriptor: int) -> None:
        os.lseek(descriptor, _FAR, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def try_lock(descriptor: int) -> bool:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        return True

    def lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX)

    def unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)


class Presence:
    """Shows other processes that a holder of trials is alive: an empty, locked file by the run.

    A lock, unlike a process number, is never reused, works across containers, and does not come
    along when the run is copied. Call these only under the run file's own lock.
    """

    def __init__(self, run_path: str) -> None:
        self._folder, self._name = os.path.split(run_path)
        self._descriptor: int | None = None
        self.holder = new_holder()

    def _path(self, holder: int) -> str:
        return os.path.join(self._folder, f".{self._name[:50]}.{holder:x}.live")

    def announce(self) -> None:
        if self._descriptor is None:
            self._descriptor = os.open(self._path(self.holder), os.O_RDWR | os.O_CREAT, 0o666)
            lock(self._descriptor)

    def alive(self, holder: int) -> bool:
        try:
            descriptor = os.open(self._path(holder), os.O_RDONLY)
        except FileNotFoundError:
            return False
        try:
            return not try_lock(descriptor)
        finally:
            os.close(descriptor)

    def sweep(self) -> None:
        """Remove the marks that killed processes left."""
        prefix = f".{self._name[:50]}."
        with contextlib.suppress(OSError):
            for entry in os.listdir(self._folder):
                if entry.startswith(prefix) and entry.endswith(".live"):
                    with contextlib.suppress(OSError, ValueError):
                        holder = int(entry[len(prefix) : -len(".live")], 16)
                        if not self.alive(holder):
                            os.unlink(self._path(holder))

    def withdraw(self, inherited: bool = False) -> None:
        """A forked child lets go of its copy, and leaves the mark to its parent."""
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None
            if not inherited:
                with contextlib.suppress(OSError):
                    os.unlink(self._path(self.holder))
        self.holder = new_holder()


def new_holder() -> int:
    return 2 + int.from_bytes(os.urandom(6))
