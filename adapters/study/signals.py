"""Ctrl-C, SIGTERM and a closed terminal, held back until stopping can lose nothing."""

from __future__ import annotations

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from typing import Any, Self

_INSISTENT = 3  # this many signals break in wherever the run is


class Stopped(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        super().__init__(number)
        self.number = number


class Signals:
    def __init__(self) -> None:
        self._received: list[int] = []
        self._welcome = False
        self._process = os.getpid()
        self._before: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            numbers = [signal.SIGINT, signal.SIGTERM]
            if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
                numbers.append(signal.SIGHUP)  # under nohup it stays ignored
            self._before = {number: signal.signal(number, self._note) for number in numbers}
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: object) -> None:
        if os.getpid() != self._process:  # a forked worker must stay mortal
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        self._received.append(number)
        if self._welcome or len(self._received) >= _INSISTENT:
            self._welcome = False
            self.check()

    def check(self) -> None:
        if self._received:
            raise Stopped(self._received[0])

    @contextlib.contextmanager
    def welcome(self) -> Iterator[None]:
        """Inside, a signal raises at once."""
        self._welcome = True
        try:
            self.check()
            yield
        finally:
            self._welcome = False
