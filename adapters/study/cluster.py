"""A Dask cluster as a study's executor."""

from __future__ import annotations

import contextlib
import time
from concurrent.futures import Executor
from typing import Any

from asktell.adapters.extras import require
from asktell.adapters.simulator import Simulator
from asktell.errors import AskTellError

_RECOUNT_SECONDS = 2.0


class Cluster:
    def __init__(self, address: str) -> None:
        distributed = require("distributed", "dask")
        try:
            self._client: Any = distributed.Client(address, set_as_default=False)
        except (OSError, ValueError) as error:
            raise AskTellError(f"no Dask scheduler answers at {address}: {error}") from None
        self.executor: Executor = self._client.get_executor(pure=False)
        self._address, self._threads, self._counted = address, 0, -_RECOUNT_SECONDS

    @property
    def threads(self) -> int:
        """How many trials the cluster can run now. Queued jobs join it, and others expire."""
        if time.monotonic() > self._counted + _RECOUNT_SECONDS:
            if self._client.status != "running":
                raise AskTellError(f"the Dask scheduler at {self._address} is gone")
            with contextlib.suppress(Exception):  # a lost scheduler also cancels every trial
                self._threads = sum(self._client.nthreads().values())
            self._counted = time.monotonic()
        return self._threads

    def close(self, simulator: Simulator) -> None:
        """Cancelling a task does not end it, so each worker is told to."""
        with contextlib.suppress(Exception):
            if self._client.status == "running":
                self._client.run(simulator.interrupt, on_error="ignore", callback_timeout=10)
        with contextlib.suppress(Exception):
            self._client.close(timeout=5)
