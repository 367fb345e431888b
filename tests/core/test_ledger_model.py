"""Any sequence of calls leaves the trials that a list of dicts predicts."""

import math
import shutil
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import asktell as at

SPACE = {"a": (0, 1), "n": at.Integer(0, 5)}
VALUES = st.sampled_from([-2.0, 0.0, 1.5, 7.0, 1e300, math.nan])
PICKS = st.integers(0, 50)


class Ledger(RuleBasedStateMachine):
    """`optimizer` has a file and is reopened; `twin` is in memory and is reloaded."""

    @initialize(method=st.sampled_from(["auto", "ravine", "cma"]), noise=st.booleans())
    def begin(self, method, noise):
        self.folder = Path(tempfile.mkdtemp())
        self.options = {"method": method, "seed": 0, "budget": 8, "noise": noise}
        self.optimizer = at.Optimizer(SPACE, path=self.folder / "run", **self.options)
        self.twin = at.Optimizer(SPACE, **self.options)
        self.model, self.to_hand_out = [], []

    def teardown(self):
        if hasattr(self, "folder"):
            self.optimizer.close()
            shutil.rmtree(self.folder)

    def on_both(self, call, refused=False):
        for optimizer in (self.optimizer, self.twin):
            if refused:
                with pytest.raises(at.InputError):
                    call(optimizer)
            else:
                call(optimizer)

    def end(self, number, value, call):
        row, value = self.model[number], None if math.isnan(value) else value
        self.on_both(call, refused=row["status"] in ("told", "failed") and row["value"] != value)
        if row["status"] in ("pending", "retracted"):
            row.update(status="failed" if value is None else "told", value=value)
            self.to_hand_out = [other for other in self.to_hand_out if other != number]

    @rule()
    def ask(self):
        trial = self.optimizer.ask()
        if self.to_hand_out:
            assert trial.id == self.to_hand_out.pop(0)
            return
        assert trial == self.twin.ask()
        taken = ("pending",) if self.options["noise"] else ("pending", "told", "failed")
        assert list(trial.x) not in [row["x"] for row in self.model if row["status"] in taken]
        self.model.append({"x": list(trial.x), "status": "pending", "value": None, "asked": True})

    @precondition(lambda self: self.model)
    @rule(pick=PICKS, value=VALUES)
    def tell(self, pick, value):
        number = pick % len(self.model)
        self.end(number, value, lambda optimizer: optimizer.tell(number, value))

    @precondition(lambda self: self.model)
    @rule(pick=PICKS)
    def fail(self, pick):
        number = pick % len(self.model)
        self.end(number, math.nan, lambda optimizer: optimizer.fail(number, "no"))

    @rule(a=st.sampled_from([0.0, 0.3, 1.0]), n=st.integers(0, 5), value=VALUES)
    def add(self, a, n, value):
        self.model.append({"x": [a, n], "status": "pending", "value": None, "asked": False})
        self.end(len(self.model) - 1, value, lambda optimizer: optimizer.add([a, n], value))

    @precondition(lambda self: self.model)
    @rule(pick=PICKS)
    def retract(self, pick):
        row = self.model[number := pick % len(self.model)]
        self.on_both(lambda optimizer: optimizer.retract(number), row["status"] == "pending")
        if row["status"] != "pending":
            row.update(status="retracted", value=None)

    @rule()
    def reload(self):
        self.twin = at.Optimizer.loads(self.twin.dumps())

    @rule()
    def reopen(self):
        self.optimizer.close()
        self.optimizer = at.Optimizer(SPACE, path=self.folder / "run")
        self.to_hand_out = [i for i, row in enumerate(self.model) if row["status"] == "pending"]

    @invariant()
    def agrees(self):
        values = [row["value"] for row in self.model if row["status"] == "told"]
        ended = sum(row["asked"] and row["status"] in ("told", "failed") for row in self.model)
        for optimizer in (self.optimizer, self.twin):
            assert [(t.id, list(t.x), t.status, t.value) for t in optimizer.trials] == [
                (i, row["x"], row["status"], row["value"]) for i, row in enumerate(self.model)
            ]
            assert (optimizer.best and optimizer.best.value) == min(values, default=None)
            assert optimizer.done == (ended >= 8)


TestLedger = Ledger.TestCase
TestLedger.settings = settings(
    max_examples=50, stateful_step_count=40, derandomize=True, deadline=None, database=None
)
