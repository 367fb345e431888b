import multiprocessing
import os
import resource
import signal
import time

import numpy as np
import pytest

import asktell as at

SPACE = [(-2, 2)] * 3
pytestmark = pytest.mark.filterwarnings("ignore:.*torn record", "ignore:.*multi-threaded")
fork = multiprocessing.get_context("fork")


def objective(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def started(work, *arguments):
    process = fork.Process(target=work, args=arguments)
    process.start()
    return process


def finished(process):
    process.join(120)
    return process.exitcode


def search(path, acknowledge):
    with at.Optimizer(SPACE, "ravine", seed=0, budget=400, path=path) as optimizer:
        while not optimizer.done:
            trial = optimizer.ask()
            optimizer.tell(trial, objective(trial.x), t=0)
            acknowledge(trial.id)
    return optimizer


def test_sigkill_at_random_moments_loses_no_returned_tell(tmp_path):
    path, rng, kills = tmp_path / "run", np.random.default_rng(0), 0
    while True:
        ours, theirs = fork.Pipe()

        def acknowledge(number, pipe=theirs):
            pipe.send(number)
            if number % 20 == 19:
                pipe.recv()  # however slow the parent, it gets to kill

        process = started(search, path, acknowledge)
        theirs.close()
        returned = []
        try:
            returned.append(ours.recv())
            time.sleep(rng.uniform(0, 0.005))
            process.kill()
            while True:
                returned.append(ours.recv())
        except (EOFError, OSError):
            kills += finished(process) == -signal.SIGKILL
        run = at.Optimizer.open(path, readonly=True)
        assert {trial.id for trial in run.trials if trial.status == "told"} >= set(returned)
        if run.done:
            break
    assert kills >= 20
    assert run.trials == search(None, lambda _: None).trials


def test_eight_processes_share_one_file(tmp_path):
    barrier = fork.Barrier(8)

    def work(number):
        barrier.wait()
        with at.Optimizer(SPACE, path=tmp_path / "run") as optimizer:
            for _ in range(20):
                trial = optimizer.ask()
                optimizer.tell(trial, objective(trial.x), outputs={"worker": number})

    assert [finished(p) for p in [started(work, number) for number in range(8)]] == [0] * 8
    trials = at.Optimizer.open(tmp_path / "run", readonly=True).trials
    assert len({tuple(trial.x) for trial in trials}) == 160
    assert sorted(trial.outputs["worker"] for trial in trials) == sorted(list(range(8)) * 20)
    assert all(trial.value == objective(trial.x) for trial in trials)


def test_a_trial_that_keeps_killing_its_process_is_failed(tmp_path):
    def work():
        optimizer = at.Optimizer(SPACE, "blind", budget=3, path=tmp_path / "run")
        while not optimizer.done:
            if (trial := optimizer.ask()).id == 2:
                os.kill(os.getpid(), signal.SIGKILL)
            optimizer.tell(trial, 1.0)

    assert [finished(started(work)) for _ in range(4)] == [-signal.SIGKILL] * 3 + [0]
    trials = at.Optimizer.open(tmp_path / "run", readonly=True).trials
    assert [trial.status for trial in trials] == ["told", "told", "failed"]
    assert "died 3 times" in trials[2].reason
    assert os.listdir(tmp_path) == ["run"]


def test_clean_stops_never_fail_a_trial(tmp_path):
    for _ in range(6):
        with pytest.raises(KeyboardInterrupt), at.Optimizer(SPACE, path=tmp_path / "run") as run:
            assert run.ask().id == 0
            raise KeyboardInterrupt


def test_a_forked_child_does_not_keep_its_parents_trials_alive(tmp_path):
    optimizer, forked = at.Optimizer(SPACE, "blind", path=tmp_path / "run"), fork.Event()
    trial = optimizer.ask()
    child = started(lambda: (forked.set(), time.sleep(120)))
    try:
        assert forked.wait(120)
        with at.Optimizer.open(tmp_path / "run") as other:
            assert other.ask().id == 1
            del optimizer
            assert other.ask() == trial
    finally:
        child.kill()
        child.join()


@pytest.mark.parametrize("room", [0, 5, 40, 70, 90])
def test_a_full_disk_raises_and_leaves_file_and_memory_agreeing(tmp_path, room):
    path = tmp_path / "run"

    def work():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        unlimited = resource.getrlimit(resource.RLIMIT_FSIZE)
        optimizer = at.Optimizer(SPACE, "ravine", seed=0, budget=400, path=path)
        resource.setrlimit(resource.RLIMIT_FSIZE, (path.stat().st_size + 500 + room, unlimited[1]))
        with pytest.raises(OSError, match="run"):
            while True:
                trial = optimizer.ask()
                optimizer.tell(trial, objective(trial.x), t=0)
        assert optimizer.trials == at.Optimizer.open(path, readonly=True).trials
        resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
        while optimizer.ended < 20:
            trial = (optimizer.pending or [optimizer.ask()])[0]
            optimizer.tell(trial, objective(trial.x), t=0)

    assert finished(started(work)) == 0
    assert at.Optimizer.open(path, readonly=True).trials == search(None, lambda _: None).trials[:20]
