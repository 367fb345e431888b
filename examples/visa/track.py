"""Follow the drifting aligner of bench.py for a few seconds, from Python."""

import threading

from bench import Aligner, Bench

import asktell as at
from asktell.adapters.visa import Instrument, Setting

bench = Bench(Aligner())
threading.Thread(target=bench.serve_forever, daemon=True).start()

rig = Instrument(
    bench.resource,
    settings={
        "x": Setting("PIEZ:X {{x}}", "PIEZ:X?", park=0),
        "y": Setting("PIEZ:Y {{y}}", "PIEZ:Y?", park=0),
    },
    readings={"power": "MEAS:POW?"},
    settle=0.01,
    average=2,
    setup=["OUTP ON"],
    shutdown=["OUTP OFF"],
    backend="@py",
)
space = {"x": (0, 10), "y": (0, 10)}
optimizer = at.Optimizer(
    space, goal="maximize", drift=True, noise=True, max_step=0.5, budget=200, seed=1
)
with rig:
    rig.run(optimizer, "power")
    print("recommended: {x:.2f} {y:.2f}".format(**optimizer.recommend().params))
    print("true optimum: {:.2f} {:.2f}".format(*bench.instrument.best()))
print("parked at", bench.instrument.settings)
