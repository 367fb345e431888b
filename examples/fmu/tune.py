"""Build the FMU, and find the damper that gives the least peak acceleration."""

import tempfile
from pathlib import Path

from pythonfmu import FmuBuilder

import asktell as at
from asktell.adapters.fmu import FMU

with tempfile.TemporaryDirectory() as folder:
    file = FmuBuilder.build_FMU(Path(__file__).with_name("suspension.py"), dest=folder)
    with FMU(file, stop_time=2, output_interval=0.01, timeout=60) as car:

        def peak(**params):
            return abs(car.simulate(params)["acceleration"]).max()

        run = at.minimize(peak, {"damping": at.Real(200, 2e4, log=True)}, budget=15, seed=1)
print(run.recommend())
