import json
import multiprocessing
import os
import shutil
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from study_helpers import EXAMPLES, PARABOLA, alive, pids_in, trials_of, write_study

import asktell as at
from asktell.adapters import study
from asktell.adapters.command import processes, program
from asktell.adapters.study import folders, runner
from asktell.adapters.study.loading import load


def second_trial(tmp_path, script, **options):
    """Trial 0 succeeds, and trial 1 runs the script."""
    script = f'if [ "$2" = 0 ]; then echo miss = 1 | tee r.txt; exit; fi\n{script}'
    return study.run(write_study(tmp_path, script, "budget = 2", **options)).trials[1]


def kept(path):
    return sorted(os.listdir(path.with_suffix(".trials")))


def test_a_trial_has_a_fresh_folder_with_its_inputs(tmp_path):
    folder = tmp_path / "a folder; $(with) 'signs'"
    options = 'templates = ["in/deck"]\nfiles = ["lib"]\noutput = "r.txt"\nkeep = "all"'
    path = write_study(folder, "test ! -e r.txt && cp in/deck r.txt", simulator=options)
    for name in ("in/deck", "lib/deep/model"):
        (folder / name).parent.mkdir(parents=True)
        (folder / name).write_text("miss = {{x}}")
    trials = study.run(path).trials
    assert [t.value for t in trials] == [t.params["x"] for t in trials]
    assert kept(path) == ["0", "1", "2", "3"]
    assert json.loads((folder / "s.trials/2/params.json").read_text()) == trials[2].params
    assert (folder / "s.trials/2/lib/deep/model").read_text() == "miss = {{x}}"


@pytest.mark.parametrize(
    ("script", "options", "first_line", "tail"),
    [
        ("echo miss = 0; echo singular >&2; exit 3", "", "exit status 3", "singular"),
        ("echo step 7; kill -SEGV $$", "", "killed by signal SIGSEGV", "step 7"),
        ("seq 100000", "", "no reading 'miss' in standard output", "99999\n100000"),
        ("printf 'miss = nan \\033]0;\\377'", "", "the reading 'miss' is nan", "nan ?]0;ÿ"),
        ("read line; echo miss = 0", "output = 'r.txt'", "the simulator wrote no r.txt", "= 0"),
        ("mkfifo r.txt; echo hm", "output = 'r.txt'", "the simulator wrote no r.txt", "hm"),
    ],
)
def test_a_failure_keeps_its_reason_and_output(tmp_path, script, options, first_line, tail):
    trial = second_trial(tmp_path, script, simulator=options)
    assert (trial.status, trial.reason.partition("\n")[0]) == ("failed", first_line)
    assert trial.reason.endswith(tail) and len(trial.reason) < 4000


def test_a_backtrace_does_not_hide_the_message(tmp_path):
    frames = "for i in $(seq 20); do printf '#%s  0x7f81 in ???\\n\\tat a.c:5\\n' $i; done"
    reason = second_trial(tmp_path, f"echo Bad real number; {frames}; exit 2").reason
    assert reason.endswith("---\nBad real number")


@pytest.mark.parametrize(
    ("script", "options", "hint"),
    [
        ("touch R.TXT", "output = 'r.txt'", "no r.txt\nfiles that it wrote: R.TXT"),
        ("touch a.log", "", "wrote: a.log; simulator.output names one"),
        ("exit 1", "files = ['deck']", "deck holds a parameter's field"),
    ],
)
def test_a_failure_points_to_the_slip_in_the_study(tmp_path, script, options, hint):
    (tmp_path / "deck").write_text("x = {{x}}")
    assert hint in second_trial(tmp_path, script, simulator=options).reason


def test_a_redirection_is_explained(tmp_path):
    path = write_study(tmp_path, "exit 1")
    path.write_text(path.read_text().replace('"{{trial}}"', '"<", "deck"'))
    with pytest.raises(at.AskTellError, match="no shell to act on <"):
        study.run(path)


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "solve").write_text("#!/bin/sh\ncat table")
    (tmp_path / "solve").chmod(0o755)
    (tmp_path / "table").write_text("miss = 7")
    path = write_study(tmp_path / "study", simulator="files = ['~/table']")
    path.write_text(path.read_text().replace('"sh",', '"~/solve",'))
    assert study.run(path).best.value == 7


@pytest.mark.skipif(not shutil.which("setsid"), reason="needs the Debian package util-linux")
def test_a_timeout_ends_the_whole_tree(tmp_path, monkeypatch):
    script = """
        trap '' TERM
        sleep 600 & echo $! >> "$3/pids"
        setsid sleep 600 > /dev/null & echo $! >> "$3/pids"
        (setsid sleep 600 & echo $! >> "$3/pids")
        echo $$ >> "$3/pids"; wait
    """

    class Patience(float):
        """Runs out once the tree stands, however slow the machine."""

        def __lt__(self, elapsed):
            return len(pids_in(tmp_path / "pids")) == 4

    run = processes.run
    monkeypatch.setattr(processes, "run", lambda a, f, t, o: run(a, f, Patience(t), o))
    assert second_trial(tmp_path, script, simulator="timeout = 5").reason == "timed out after 5 s"
    assert [alive(pid) for pid in pids_in(tmp_path / "pids")] == [False] * 4


def test_a_run_of_timeouts_stops(tmp_path):
    with pytest.raises(at.AskTellError, match=r"only trial failed.*timed out after 0\.05 s"):
        study.run(write_study(tmp_path, "sleep 600", "budget = 1", "timeout = 0.05"))


def test_floods_of_output_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(processes, "MOST_PRINTED", 2**20)
    monkeypatch.setattr(program, "LONGEST_OUTPUT", 2**16)
    assert second_trial(tmp_path / "a", "yes").reason.startswith("printed more than the limit")
    assert second_trial(tmp_path / "b", "seq 50000; echo miss = 2").value == 2
    assert "in the last 0.06" in second_trial(tmp_path / "c", "echo miss = 2; seq 50000").reason


def test_retries_start_afresh(tmp_path):
    script = (
        'test -e mark && exit 9; touch mark; echo >> "$3/n"; [ $(wc -l < "$3/n") = 3 ] || exit 1'
    )
    script += "\necho miss = 0"
    assert second_trial(tmp_path / "a", script, simulator="retries = 1").reason == "exit status 1"
    assert second_trial(tmp_path / "b", script, simulator="retries = 2").value == 0
    assert kept(tmp_path / "b/s.toml") == ["1"]


def test_the_folders_of_failures_and_of_the_best_stay(tmp_path):
    script = f'[ "$2" = 2 ] && exit 1\n{PARABOLA}'
    study.run(write_study(tmp_path, script, "budget = 4"))
    path = write_study(tmp_path, script, "budget = 20\nworkers = 3")
    best = study.run(path).best
    assert best.id >= 4 and set(kept(path)) == {str(best.id), "2"}
    before = kept(path)
    path.with_suffix(".asktell").unlink()
    study.run(write_study(tmp_path, script, simulator="keep = 'none'"))
    assert (kept(path), sorted(os.listdir(tmp_path / "s.trials.1"))) == ([], before)


def test_a_program_beside_the_study_is_found_and_a_missing_one_named(tmp_path):
    path = write_study(tmp_path, "#!/bin/sh\necho miss = 1")
    source = path.read_text()
    path.write_text(source.replace('"sh",', '"no-such-solver",'))
    with pytest.raises(at.InputError, match="no-such-solver is not found"):
        study.run(path)
    path.write_text(source.replace('"sh", "{{here}}/', '"./'))
    with pytest.raises(at.InputError, match="not executable"):
        study.run(path)
    assert not path.with_suffix(".asktell").exists()
    (tmp_path / "sim.sh").chmod(0o755)
    assert study.run(path).best.value == 1


def test_a_copied_script_runs_on_many_workers_whatever_its_line_ends(tmp_path):
    path = write_study(tmp_path, top="budget = 60\nworkers = 8", simulator="templates = 'go'")
    path.write_text(path.read_text().replace('"sh", "{{here}}/sim.sh"', '"go"'))
    (tmp_path / "go").write_bytes(b"\xef\xbb\xbf#!/bin/sh\r\necho miss = {{x}}\r\n")
    (tmp_path / "go").chmod(0o755)
    assert [t.value - t.x[0] for t in study.run(path).trials] == [0] * 60


def test_trouble_of_the_machine_or_the_executor_fails_no_trial(tmp_path):
    class Stranger(ThreadPoolExecutor):
        def submit(self, *_):
            return super().submit(__import__, "no_asktell_here")

    path = write_study(tmp_path)
    with Stranger() as pool, pytest.raises(at.AskTellError, match="could not take trial 0"):
        study.run(path, executor=pool, workers=1)
    (tmp_path / "s.trials").touch()
    with pytest.raises(at.AskTellError, match="cannot run trial 0"):
        study.run(path)
    assert [t.status for t in trials_of(path)] == ["pending"]


def test_a_changed_objective_is_refused(tmp_path):
    path = write_study(tmp_path, "echo miss = 1; echo gain = 2")
    study.run(path)
    path.write_text(path.read_text().replace('"miss"', '"gain"'))
    with pytest.raises(at.InputError, match="another objective"):
        study.run(path)


def test_a_slow_trial_holds_up_no_other(tmp_path):
    script = """
        [ "$2" = 7 ] && touch "$3/last"
        [ "$2" = 0 ] && until [ -e "$3/last" ]; do sleep 0.02; done
        echo miss = $1
    """
    path = write_study(tmp_path, script, "budget = 8\nworkers = 2", "timeout = 120")
    assert [t.status for t in study.run(path).trials] == ["told"] * 8


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_study_runs_on_a_process_pool(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        optimizer = study.run(write_study(tmp_path, "echo miss = $1"), executor=pool)
    assert [t.value for t in optimizer.trials] == [t.params["x"] for t in optimizer.trials]
    assert kept(tmp_path / "s.toml") == [str(optimizer.best.id)]


def test_two_runs_of_one_study_share_its_budget(tmp_path):
    path = write_study(tmp_path, 'echo $2 >> "$3/ids"; echo miss = $1', "budget = 30")
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(study.run, [path, path]))
    assert sorted(pids_in(tmp_path / "ids")) == list(range(30))
    assert [t.status for t in trials_of(path)] == ["told"] * 30


def test_an_endless_study_holds_a_bounded_number_of_trials_and_folders(tmp_path, monkeypatch):
    monkeypatch.setattr(runner, "ENDLESS_TRIALS", 10)
    monkeypatch.setattr(folders, "ENDLESS_FAILURES", 3)

    class Stopper(runner.Watcher):
        def begin(self, optimizer):
            self.optimizer = optimizer

        def update(self, ended, running):
            if self.optimizer.ended == 40:
                raise KeyboardInterrupt

    path = write_study(tmp_path, "echo miss = $1; exit $(($2 % 2))", "drift = true")
    with pytest.raises(KeyboardInterrupt):
        runner.execute(load(path), watcher=(stopper := Stopper()))
    assert (len(stopper.optimizer.trials), len(trials_of(path))) == (10, 40)
    assert set(kept(path)) == {"35", "37", "39", str(stopper.optimizer.best.id)}


def test_the_dakota_example_runs_with_gradients_and_failures(tmp_path):
    shutil.copytree(EXAMPLES / "dakota", tmp_path, dirs_exist_ok=True)
    simulator = load(tmp_path / "can.toml").simulator().placed(tmp_path / "work")
    outcome = simulator.evaluate({"radius": 2.0, "height": 5.0}, 6)
    assert outcome.readings == pytest.approx({"area": 87.96459, "volume": 62.83185})
    assert outcome.gradient == pytest.approx({"radius": 56.54867, "height": 12.56637})
    with open(os.path.join(outcome.folder, "params.in")) as file:
        assert [line.strip() for line in file] == [
            *["2 variables", "2.000000000000000e+00 radius", "5.000000000000000e+00 height"],
            *["2 functions", "3 ASV_1:area", "3 ASV_2:volume"],
            *["2 derivative_variables", "1 DVV_1:radius", "2 DVV_2:height"],
            *["0 analysis_components", "7 eval_id", "0 metadata"],
        ]
    assert "the can buckles" in simulator.evaluate({"radius": 1.0, "height": 15.0}, 7).failure
    path = tmp_path / "can.toml"
    path.write_text(path.read_text().replace("budget = 60", "budget = 2"))
    assert list(study.run(path).trials[0].gradient) == pytest.approx([138.23008, 31.41593])


@pytest.mark.parametrize(
    ("results", "expected"),
    [
        ("1.5\\n2D0\\n[ 3 ] [4]\\n[[ 1 ]] [[ 2 ]]", (2, {"mass": 1.5}, [4])),
        ("1.5 f1 2 miss[3]\\n[\\n4\\n]", (2, {"mass": 1.5}, [4])),
        ("  Failure", "reported a failure"),
        ("1.5 mass", "1 values for mass, miss"),
        ("1 2 3", "more values than the 2"),
        ("1 miss\\n2 mass", "labels come in the order miss, mass"),
        ("1\\n*****\\n2", "not a number"),
        ("1 2 [3]", "1 gradients for 2"),
        ("1 2 [3] [4 5]", "2 entries for 1"),
        ("1 nan [3] [4]", "'miss' is nan"),
    ],
)
def test_dakota_results(tmp_path, results, expected):
    options = 'dakota = { responses = ["mass", "miss"], gradients = true }'
    path = write_study(tmp_path, f"printf '{results}' > $5", "budget = 1", options)
    if isinstance(expected, str):
        with pytest.raises(at.AskTellError, match=expected):
            study.run(path)
    else:
        best = study.run(path).best
        assert (best.value, best.outputs, list(best.gradient)) == expected
