"""Suite 2: its scale, its rankings, policies for each task and seed, and metrics of one's own."""

import copy
import pickle
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_agents.pretrained import FOLDER
from fusion_agents.runs.folder import RunFolder
from fusion_baselines import hindsight_bound
from fusion_envs import InputError, Schedule, rollout
from fusion_train.commands import benchmark
from fusion_train.experiments.experiment import load_experiment
from helpers.support import ROOT

pytestmark = pytest.mark.slow

SUITE = """
title = "Small"
episodes = 4
score = { metric = "welfare", zero = "uniform", one = ["pg-brd", "swap"], ranked = true }
scenarios = [
    { label = "easy", base = "tiny", bound = "online" },
    { label = "hard", base = "tiny", step_seconds = 2, slots = 1, episodes = 3, bound = "hindsight" },
]
methods = [{ label = "uniform", scheduler = "uniform" }, { label = "pg-brd" }, { label = "swap", scheduler = "swap" }]
"""  # noqa: E501
HARD = {"base": "tiny", "step_seconds": 2, "slots": 1}
MINE = """
import numpy as np
from fusion_envs import Schedule, as_scheduler, load_scheduler

class Central:
    def schedule(self, slot, seed):
        return Schedule(load_scheduler("swap").schedule(slot, seed).choices)

class Alone:
    def schedule(self, slot, seed):
        return Schedule(np.ones(10, int), polls=0)

adapted = as_scheduler(lambda rows, masks: masks[:, 1].astype(int))

class Picky:
    def schedule(self, slot, seed):
        assert slot.activity is None, "no queues, please"
        return Schedule(np.ones(10, int))

def cost(step):
    return 0.8 * step.delay + 0.2 * step.energy
"""


def welfare(scheduler, scenario, episodes):
    return np.mean(
        [m["welfare"] for m in rollout(scheduler=scheduler, scenario=scenario, episodes=episodes)]
    )


@pytest.fixture
def home(tmp_path, monkeypatch):
    (tmp_path / "benchmark-2-schedulers.toml").write_text(SUITE)
    (tmp_path / "own_code.py").write_text(MINE)
    monkeypatch.setattr(benchmark, "STUDY_FOLDER", tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_seeds_and_a_policy_for_one_task_are_scored_beside_the_bounds(home, fusion, fusion_json):
    for name in ("ppo", "dqn"):
        shutil.copytree(ROOT / f"tests/releases/1/stored/online-{name}", name)
    given = [word for own in ("ppo", "dqn", "hard=greedy") for word in ("--scheduler", own)]
    found = fusion_json("benchmark", "--suite", 2, *given, "--workers", 1)
    scores = {row["scenario"]: row for row in found["scores"] if row["method"] == "ppo and 2 more"}
    zero, one, *own = (welfare(s, "tiny", 4) for s in ("uniform", "swap", "ppo", "dqn"))
    assert scores["easy"]["score"] == approx((np.mean(own) - zero) / (one - zero))
    # With two seeds, Student's t makes the interval 12.7 times half their difference, either way.
    assert (
        scores["easy"]["score_high"] - scores["easy"]["score_low"]
        > 10 * np.ptp(own) / (one - zero)
        > 0
    )
    zero, greedy, *tops = (welfare(s, HARD, 3) for s in ("uniform", "greedy", "swap", "pg-brd"))
    assert scores["hard"]["score"] == approx((greedy - zero) / (max(tops) - zero))
    bound = np.mean(hindsight_bound(scenario=HARD, episodes=3))
    assert found["bounds"]["hard"] == approx((bound - zero) / (max(tops) - zero))
    assert found["training_steps"] == {"dqn": 640, "ppo": 640}
    assert found["suite"] == 2

    out = fusion("benchmark", "--suite", 2, *given[:4], "--task", "easy")[1]
    assert re.search(r"easy .* swap +1\.0[01]\d solved", out)
    assert "hard" not in out
    polling, silent = out.partition("Scores with polls")[2].split("Scores without polls")
    assert polling.index("swap") < polling.index("pg-brd")
    assert "ppo" not in polling
    assert "ppo and 1 more" in silent
    assert "ppo trained for 640 user-steps, within the budget" in out


@pytest.mark.parametrize(
    ("name", "has_promised"), [("Central", False), ("Alone", True), ("adapted", True)]
)
def test_only_a_promise_ranks_a_method_among_those_without_polls(home, fusion, name, has_promised):
    options = ["--suite", 2, "--task", "easy", "--workers", 1]
    _, out, err = fusion("benchmark", "--scheduler", f"own_code:{name}", *options)
    tables = out.partition("Scores with polls")[2].partition("Report:")[0]
    polling, silent = tables.split("Scores without polls")
    assert "uniform" in silent
    assert (name in silent) == has_promised
    assert (name in polling) != has_promised
    assert ("not stated" in polling) != has_promised
    assert (f"{name} does not state its polls" in err) != has_promised


def test_a_report_of_messages_says_whose_are_not_stated(home, fusion):
    (home / "s.toml").write_text(
        """episodes = 2
        metrics = ["doi"]
        scenarios = [{ base = "tiny" }]
        methods = [{ label = "paper" }, { label = "mine", scheduler = "own_code:Central" }]"""
    )
    fusion("compare", "s.toml", "--out", "out", "--workers", 1)
    page = (home / "out/report.html").read_text(encoding="utf-8")
    assert re.findall(r"(\w+) does not state its polls", page) == ["mine"]


def test_a_schedule_without_polls_reads_as_one_with_0():
    schedule = Schedule([1])
    for same in (schedule, copy.deepcopy(schedule), pickle.loads(pickle.dumps(schedule))):
        assert same == ([1], 0, True)
        assert repr(same) == "Schedule(choices=[1], polls=0, converged=True)"


def test_a_method_that_fails_on_a_task_is_told_before_anything_runs(home, fusion):
    status, _, err = fusion("benchmark", "--suite", 2, "--scheduler", "own_code:Picky")
    assert status == 2
    assert "fails on the task hard. AssertionError: no queues" in err
    assert "task easy" not in err
    assert not (home / "runs").exists()
    for options, message in (
        (["--suite", 2, "--scheduler", "swap", "--task", "esy"], "Did you mean 'easy'"),
        (["--suite", 2, "--scheduler", "hrd=swap"], "Did you mean 'hard'"),
        (["--suite", 2, "--scheduler", "swap", "--scheduler", "swap"], "given twice"),
        (["--suite", 1, "--pilot", "mpc"], "Suite 1 has no pilots"),
    ):
        assert message in fusion("benchmark", *options)[2]


def test_a_metric_of_ones_own_is_summed_and_scored_where_lower_is_better(home, fusion_json):
    def cost(scheduler):
        episodes = rollout(scheduler=scheduler, scenario="tiny", episodes=2)
        return [0.8 * 100 * own["mean_delay"] + 0.2 * own["energy"] for own in episodes]

    (home / "s.toml").write_text(
        """episodes = 2
        metrics = ["own_code:cost"]
        score = { metric = "own_code:cost", zero = "local", one = ["uniform", "random"] }
        scenarios = [{ base = "tiny" }]
        methods = [{ label = "local", scheduler = "local" }, { label = "uniform", scheduler = "uniform" },
            { label = "random", scheduler = "random" }, { label = "net", scheduler = "pretrained-ppo" }]"""  # noqa: E501
    )
    found = fusion_json("compare", "s.toml", "--out", "out", "--workers", 1)
    rows = pd.read_csv("out/results.csv")
    assert rows[rows["method"] == "net"]["own_code:cost"].tolist() == approx(cost("pretrained-ppo"))
    zero, *tops, own = (sum(cost(s)) for s in ("local", "uniform", "random", "pretrained-ppo"))
    assert found["scores"][-1]["score"] == approx((zero - own) / (zero - min(tops)))
    played = fusion_json(
        "rollout", "--scenario", "tiny", "--episodes", 2, "--metric", "own_code:cost"
    )
    assert played["mean"]["own_code:cost"] == approx(np.mean(cost("pg-brd")))
    with pytest.raises(InputError, match="a name of its own"):
        rollout(metrics=[lambda step: step.delay, lambda step: step.energy])


def test_a_scenario_can_refuse_late_stops():
    assert rollout("no-st", scenario="city", episodes=1)[0]["contracts"] > 0
    with pytest.raises(InputError, match="arrives after the window starts"):
        rollout("no-st", scenario="city", late_stops=False, episodes=1)


@pytest.mark.parametrize("role", ["scheduler", "planner", "pilot"])
def test_each_role_has_tasks_without_doubts_and_a_shift_that_no_shipped_policy_has_seen(role):
    experiment = load_experiment(benchmark.STUDY_FOLDER / f"benchmark-2-{role}s.toml")
    tasks = {point.label: point.scenario for point in experiment.points}
    assert 3 <= len(tasks) <= 5
    assert not experiment.warnings
    assert not any(method.skip for method in experiment.spec.methods)
    runs = [RunFolder(file.parent).read_description() for file in FOLDER.glob("*/run.json")]
    seen = {own.users for run in runs for own in (run.scenario, *run.further_scenarios)}
    assert tasks["shift"].users not in seen
