import math
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pythonfmu import FmuBuilder

import asktell as at
from asktell.adapters import study

EXAMPLES = Path(__file__).parents[2] / "examples"

# Forked workers inherit the hook. It notes every socket event, and lets no socket be made.
OFFLINE = """
import multiprocessing, runpy, sys

def watch(event, arguments):
    if event.startswith("socket.") or event == "os.fork":
        with open("sockets.txt", "a") as notes:
            print(event, file=notes)
        if event not in ("os.fork", "socket.gethostname"):
            raise RuntimeError(f"{event}{arguments}")

sys.addaudithook(watch)
multiprocessing.set_start_method("fork")
runpy.run_path(sys.argv[1], run_name="__main__")
"""


def test_the_scipy_example_finds_the_known_minimum():
    result = runpy.run_path(str(EXAMPLES / "scipy_minimize.py"))["result"]
    assert result.success and result.fun == pytest.approx(0.045675, abs=1e-3)


def test_the_optuna_example_beats_tpe(capsys):
    runpy.run_path(str(EXAMPLES / "optuna_sampler.py"))
    best = dict(re.findall(r"(\w+): (\S+) at", capsys.readouterr().out))
    assert float(best["asktell"]) < float(best["TPE"]) / 10


def test_the_libensemble_example_loses_no_result_and_uses_no_network(tmp_path):
    command = [sys.executable, "-c", OFFLINE, EXAMPLES / "libensemble_generator.py"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
    assert done.returncode == 0 and "feasible=True" in done.stdout, done.stderr
    events = (tmp_path / "sockets.txt").read_text().split()
    assert events.count("os.fork") == 3 and set(events) == {"os.fork", "socket.gethostname"}
    with at.Optimizer.open(tmp_path / "beam.asktell", readonly=True) as run:
        assert run.ended == 80
        height = (4 * 500 * 1000**3 / (2.1e5 * 10 * 5)) ** (1 / 3)  # narrowest, and sagging 5 mm
        assert run.best.value == pytest.approx(7.85e-6 * 10 * height * 1000, rel=0.02)


def test_the_fmu_script_finds_a_better_damper_than_its_first():
    run = runpy.run_path(str(EXAMPLES / "fmu" / "tune.py"))["run"]
    assert [trial.status for trial in run.trials] == ["told"] * 15
    assert run.best.value < run.trials[0].value


def test_the_fmu_study_ends_on_its_limit(tmp_path):
    FmuBuilder.build_FMU(EXAMPLES / "fmu" / "suspension.py", dest=tmp_path)
    run = study.run(shutil.copy(EXAMPLES / "fmu" / "study.toml", tmp_path))
    assert run.ended == 40 and 0.038 < run.best.outputs["stroke"] <= 0.04


def test_the_visa_script_follows_the_optimum_and_parks():
    printed = subprocess.check_output([sys.executable, EXAMPLES / "visa" / "track.py"], text=True)
    ours, true = (tuple(map(float, pair)) for pair in re.findall(r": (\S+) (\S+)\n", printed))
    assert math.dist(ours, true) < 1
    assert "parked at {'PIEZ:X': 0.0, 'PIEZ:Y': 0.0}" in printed


def test_a_missing_extra_gives_its_install_command():
    code = """
import sys
sys.modules.update(dict.fromkeys(["scipy", "optuna", "gest_api", "fmpy", "pyvisa"]))
from asktell.adapters import fmu, scipy, visa
rig = visa.Instrument("TCPIP::127.0.0.1::0::SOCKET", {}, {"v": "READ?"}, backend="@py")
for use in (
    lambda: scipy.method(sum, [0]),
    lambda: __import__("asktell.adapters.optuna"),
    lambda: __import__("asktell.adapters.gest"),
    lambda: fmu.FMU("model.fmu"),
    rig.__enter__,
):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    extras = re.findall(r'pip install "asktell\[(\w+)\]"', printed)
    assert extras == ["scipy", "optuna", "gest", "fmu", "visa"]
