"""How busy a study keeps its workers, with a simulator that sleeps 0.5 to 1.5 s.

    python -m benchmarks.utilisation [--workers 32] [--budget 960] [--method auto] [threads dask]

Busy time is the sleep alone, so starting each process counts as idle. The whole runs from the
first ask to the last tell, the ramp at each end included.
"""

import argparse
import contextlib
import tempfile
import time
from pathlib import Path

from asktell.adapters.study import loading, runner

STUDY = """budget = {budget}
method = "{method}"
[parameters]
{parameters}
[simulator]
command = ["awk", "-f", "{{{{here}}}}/sleeper.awk", "{{{{trial}}}}", {values}]
"""
# Rosenbrock's function. Multiples of the golden ratio spread the sleeps evenly.
SLEEPER = """BEGIN {
    seconds = 0.5 + (ARGV[1] * 0.6180339887) % 1
    system("exec sleep " seconds)
    for (i = 2; i < ARGC - 1; i++) sum += 100 * (ARGV[i + 1] - ARGV[i] ^ 2) ^ 2 + (1 - ARGV[i]) ^ 2
    printf "value = %.17g\\nslept = %f\\n", sum, seconds
}
"""
NAMES = [f"x{i}" for i in range(6)]


class Stopwatch(runner.Watcher):
    def begin(self, optimizer):
        self.began = time.time()


def local_cluster(workers):
    from distributed import LocalCluster

    processes = 4 if workers % 4 == 0 else 1
    return LocalCluster(
        n_workers=processes,
        threads_per_worker=workers // processes,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",  # with None the scheduler still takes port 8787
        scheduler_kwargs={"dashboard": False},
    )


def measure(kind, workers, budget, method):
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        path = Path(folder, "sleep.toml")
        parameters = "\n".join(f"{name} = {{ low = -2, high = 2 }}" for name in NAMES)
        values = ", ".join(f'"{{{{{name}}}}}"' for name in NAMES)
        path.write_text(
            STUDY.format(budget=budget, method=method, parameters=parameters, values=values)
        )
        Path(folder, "sleeper.awk").write_text(SLEEPER)
        address = None
        if kind == "dask":
            address = stack.enter_context(local_cluster(workers)).scheduler_address
        watch = Stopwatch()
        trials = runner.execute(loading.load(path), None, workers, address, watch).trials
    seconds = max(trial.t for trial in trials) - watch.began
    return sum(trial.outputs["slept"] for trial in trials) / (workers * seconds), seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=["threads", "dask"])
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--budget", type=int, default=960)
    parser.add_argument("--method", default="auto")
    given = parser.parse_args()
    for kind in given.kinds:
        busy, seconds = measure(kind, given.workers, given.budget, given.method)
        print(
            f"{kind}: {given.workers} workers were busy {busy:.1%} of {seconds:.1f} s", flush=True
        )


if __name__ == "__main__":
    main()
