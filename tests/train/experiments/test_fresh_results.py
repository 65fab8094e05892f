"""An experiment never prints what other code computed, nor more certainty than it has."""

import csv
import json
import os
import shutil
import subprocess
import sys
import threading
import time

import pytest
from distributed import LocalCluster
from pytest import approx

from fusion_baselines import PgBrd
from fusion_envs import load_trace, rollout
from fusion_train.cli import main
from fusion_train.experiments import work
from fusion_train.experiments.experiment import load_experiment
from fusion_train.experiments.jobs import assignments_of
from fusion_train.experiments.runner import run_experiment
from helpers.support import ROOT, wait_until

pytestmark = pytest.mark.slow

HEAD = 'episodes = 3\nscenarios = [{ base = "tiny" }]\n'
FIXED = """
import numpy as np
from fusion_envs import Schedule
{}
class Fixed:
    def schedule(self, slot, seed):
        return Schedule(np.full(len(slot.tasks), ACTION))
"""
KEYS = """
import sys, pathlib
from fusion_train.experiments.experiment import load_experiment
from fusion_train.experiments.jobs import assignments_of
print(*(a.job.key for a in assignments_of(load_experiment(pathlib.Path(sys.argv[1])))))
"""


def study(folder, *schedulers, head=HEAD):
    folder.mkdir(exist_ok=True)
    methods = "".join(f'[[methods]]\nlabel = "{s}"\nscheduler = "{s}"\n' for s in schedulers)
    (folder / "study.toml").write_text(head + methods)
    return folder / "study.toml"


def key_in_a_new_process(path, site):
    environment = os.environ | {"PYTHONPATH": str(site)}
    return subprocess.check_output([sys.executable, "-c", KEYS, path], env=environment, cwd=site)


def rows_done_here(path):
    (assignment,) = assignments_of(load_experiment(path))
    result, _, error = work.do_job(assignment.job, load_trace())
    assert error is None
    return result["rows"]


def test_a_key_follows_the_code_behind_an_entry_point(tmp_path):
    info = tmp_path / "plug-1.0.dist-info"
    info.mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: plug\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[fusion_envs.schedulers]\nplugged = plug:Fixed\n")
    keys = []
    for action in (0, 0, 1):
        (tmp_path / "plug.py").write_text(FIXED.format(f"ACTION = {action}"))
        keys.append(key_in_a_new_process(study(tmp_path / "study", "plugged"), tmp_path))
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize("file", ["schedulers/simple.py", "forecasters/weights/lstm/run.json"])
def test_a_key_follows_our_own_code_and_weights(tmp_path, file):
    copy = shutil.copytree(ROOT / "baselines/fusion_baselines", tmp_path / "fusion_baselines")
    path = study(tmp_path / "study", "local")
    (before,) = (a.job.key for a in assignments_of(load_experiment(path)))
    (copy / file).write_text((copy / file).read_text() + "\n")
    assert key_in_a_new_process(path, tmp_path).decode().strip() != before


def test_a_key_and_its_result_follow_a_module_that_the_method_imports(tmp_path):
    path, keys, served = study(tmp_path, "outer:Fixed"), set(), []
    (tmp_path / "outer.py").write_text(FIXED.format("from inner import ACTION"))
    for action in ("0", "0 + 1"):
        (tmp_path / "inner.py").write_text(f"ACTION = {action}")
        keys |= {a.job.key for a in assignments_of(load_experiment(path))}
        served.append(rows_done_here(path)[0]["served_ratio"])
    assert len(keys) == 2
    assert served[0] == 0 < served[1]


def test_namesakes_in_two_folders_stay_apart_and_the_path_stays_as_it_was(tmp_path):
    before, served = sys.path.copy(), []
    for action in (0, 1):
        path = study(tmp_path / str(action), "namesake:Fixed")
        path.with_name("namesake.py").write_text(FIXED.format(f"ACTION = {action}"))
        served.append(rows_done_here(path)[0]["served_ratio"])
    assert served[0] == 0 < served[1]
    assert sys.path == before


def test_a_worker_with_other_code_computes_nothing(tmp_path, monkeypatch):
    (assignment,) = assignments_of(load_experiment(study(tmp_path, "local")))
    monkeypatch.setattr(work, "OWN_CODE", "edited")
    assert "has other code" in work.do_job(assignment.job, load_trace()).error


def test_every_module_reaches_a_worker_that_joins_late_and_shares_no_disk(tmp_path):
    path, runs = study(tmp_path / "study", "first:Fixed", "second:Fixed"), []
    for action, name in enumerate(("first", "second")):
        path.with_name(f"{name}.py").write_text(FIXED.format(f"ACTION = {action}"))
    experiment = load_experiment(path)
    options = {"host": "127.0.0.1", "processes": True, "dashboard_address": None}
    with LocalCluster(n_workers=0, threads_per_worker=1, **options) as cluster:

        def submit():
            runs.append(
                run_experiment(experiment, tmp_path / "out", None, cluster.scheduler_address)
            )

        sender = threading.Thread(target=submit, daemon=True)
        sender.start()
        wait_until(lambda: len(cluster.scheduler.tasks) == 3)
        shutil.rmtree(path.parent)
        cluster.scale(1)
        sender.join(200)
    assert runs[0].failed == []
    assert [result["rows"][0]["served_ratio"] > 0 for _, result in runs[0].finished] == [0, 1]


def test_each_episode_has_its_own_time_and_only_of_the_slots_that_were_played(
    tmp_path, monkeypatch
):
    (tmp_path / "timed.py").write_text(
        "import time\nfrom fusion_baselines import PgBrd\n"
        "class Slow:\n    def schedule(self, slot, seed):\n"
        "        time.now += 0.001 * slot.providers['seats'][1::2].sum()\n"
        "        return PgBrd().schedule(slot, seed)"
    )
    # A clock that only the scheduler moves: a millisecond for each seat on a UAV.
    monkeypatch.setattr(time, "now", 0.0, raising=False)
    monkeypatch.setattr(time, "perf_counter", lambda: time.now)
    rows = rows_done_here(study(tmp_path, "timed:Slow", head="episodes = 3\n"))

    class Seats:
        def __init__(self):
            self.seen = []

        def schedule(self, slot, seed):
            self.seen.append(slot.providers["seats"][1::2].sum())
            return PgBrd().schedule(slot, seed)

    rollout(scheduler=(seats := Seats()), episodes=3)
    expected = [sum(seats.seen[t : t + 10]) / 10 for t in (0, 10, 20)]
    assert [row["schedule_ms"] for row in rows] == approx(expected)
    assert len({*expected}) == 3


@pytest.fixture(scope="module")
def trained_twice(tmp_path_factory):
    """The results folder of an experiment whose learner's settings changed between two runs."""
    folder = tmp_path_factory.mktemp("twice")
    for seeds, hidden in ((1, 4), (2, 8)):
        path = study(folder, "local", head=f"{HEAD}training_seeds = {seeds}\n")
        settings = f"steps = 160, hidden = {hidden}, checkpoints = 1"
        learner = f'train = {{ stage = "online", algo = "dqn", settings = {{ {settings} }} }}'
        path.write_text(f'{path.read_text()}[[methods]]\nlabel = "DQN"\n{learner}')
        command = ["compare", path, "--out", folder / "out", "--workers", "1"]
        with pytest.raises(SystemExit, match="0"):
            main(list(map(str, command)))
    return folder / "out"


def table(path):
    with path.open(newline="") as file:
        return {(row["method"], row["metric"]): row for row in csv.DictReader(file)}


def test_a_training_time_is_one_observation_for_each_seed(trained_twice):
    row = table(trained_twice / "timings.csv")["DQN", "train_s"]
    assert (row["trials"], row["training_seeds"]) == ("1", "2")


def test_the_folder_says_which_runs_belong_to_the_experiment(trained_twice):
    runs = json.loads((trained_twice / "experiment.json").read_text())["runs"]
    described = [json.loads((trained_twice / r["folder"] / "run.json").read_text()) for r in runs]
    assert len(list(trained_twice.glob("runs/*"))) == 3
    assert [(run["seed"], run["settings"]["hidden"]) for run in described] == [(0, 8), (1, 8)]


def test_serving_nobody_shows_no_served_delay_and_a_long_mean_delay(trained_twice, fusion):
    summary = table(trained_twice / "summary.csv")
    assert ("local", "served_delay") not in summary
    # A mean task has 179 Mbit of 600 cycles, and a device makes 1e9 to 2e9 a second.
    assert 54 < float(summary["local", "mean_delay"]["mean"]) < 108
    printed = fusion("rollout", "--scheduler", "local", "--scenario", "tiny")[1]
    assert "–" in next(line for line in printed.splitlines() if "served_delay" in line)


def test_a_key_follows_the_names_of_the_series(tmp_path):
    keys = []
    for header in ("A,B", "A,B", "B,A"):
        rows = "".join(f"{n % 7 + 1},{n % 5 + 2}\n" for n in range(400))
        (tmp_path / "loads.csv").write_text(f"{header}\n{rows}")
        path = study(tmp_path, "local", head=f'trace = "loads.csv"\n{HEAD}')
        keys += [a.job.key for a in assignments_of(load_experiment(path))]
    assert keys[0] == keys[1] != keys[2]


def test_two_packages_of_one_name_run_in_one_process(tmp_path):
    served = []
    for action in (0, 1):
        path = study(tmp_path / str(action), "namesake:Fixed")
        (path.parent / "namesake").mkdir()
        (path.parent / "namesake/__init__.py").write_text(FIXED.format(f"ACTION = {action}"))
        served.append(rows_done_here(path)[0]["served_ratio"])
    assert served[0] == 0 < served[1]
