"""A plain ask/tell loop that survives being stopped: python resume.py [RUN_FILE]

Kill it at any moment and start it again. It ends with the same trials as an unbroken run.
"""

import math
import sys
import time

import asktell as at

SPACE = {
    "gain": at.Real(0.1, 100, log=True),
    "volts": at.Real(8, 9.8, step=0.1),
    "taps": at.Integer(1, 8),
}


def measure(gain, volts, taps):
    time.sleep(0.03)  # your slow experiment
    return math.log10(gain / 7) ** 2 + (volts - 9.2) ** 2 + (taps - 3) ** 2 / 10


if __name__ == "__main__":
    path = sys.argv[1] if len(sys.argv) > 1 else "resume.asktell"
    with at.Optimizer(SPACE, budget=60, seed=1, path=path) as optimizer:
        print(f"{optimizer.ended} trials are on file in {path}")
        while not optimizer.done:
            trial = optimizer.ask()
            optimizer.tell(trial, measure(**trial.params))
            print(trial, flush=True)
        print(optimizer.recommend())
