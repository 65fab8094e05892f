"""Scores, the benchmark command, and tables that keep schedulers and planners apart."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_agents.pretrained import FOLDER
from fusion_agents.runs.folder import RunFolder
from fusion_baselines import hindsight_bound
from fusion_envs import rollout
from fusion_envs.engine import SCENARIOS
from fusion_train.commands import benchmark
from fusion_train.experiments.experiment import load_experiment
from fusion_train.statistics import mean_share

pytestmark = pytest.mark.slow

SUITES = sorted(benchmark.STUDY_FOLDER.glob("benchmark-1-*"))
TASKS = 'scenarios = [{ base = "tiny" }, { base = "tiny", label = "busy", human_users = 20 }]\n'


def mean(metric, **arguments):
    return np.mean(
        [episode[metric] for episode in rollout(scenario="tiny", episodes=3, **arguments)]
    )


@pytest.fixture
def small_suites(tmp_path, monkeypatch):
    """The real suites with two small tasks."""
    for path in SUITES:
        head, _, rest = path.read_text().partition("scenarios = [")
        text = head.replace("episodes = 20", "episodes = 3") + TASKS + rest.partition("\n]\n")[2]
        (tmp_path / path.name).write_text(text.replace('"large"', '"busy"'))
    monkeypatch.setattr(benchmark, "STUDY_FOLDER", tmp_path)
    monkeypatch.chdir(tmp_path)


def test_a_schedulers_score_runs_from_uniform_play_to_the_bound(small_suites, tmp_path, fusion):
    (tmp_path / "idle.py").write_text(
        "from fusion_envs import Schedule\nclass Idle:\n"
        "    def schedule(self, slot, seed):\n        return Schedule(1 * slot.mask[:, 1])"
    )
    status, out, err = fusion("benchmark", "--scheduler", "idle:Idle", "--workers", 1)
    assert status == 0, err
    folder = tmp_path / "runs/benchmark-schedulers"
    scores = pd.read_csv(folder / "scores.csv").set_index(["method", "scenario"])
    expected = []
    for users in (5, 20):
        own, floor = (mean("welfare", scheduler=s, human_users=users) for s in ("swap", "uniform"))
        bound = np.mean(
            hindsight_bound(scenario={"base": "tiny", "human_users": users}, episodes=3)
        )
        expected.append((own - floor) / (bound - floor))
    assert scores.loc["swap", "score"].tolist() == approx([*expected, np.mean(expected)])
    assert (scores.loc["uniform", ["score", "score_low", "score_high"]] == 0).all(axis=None)
    assert f"idle:Idle scores {scores.loc[('idle:Idle', 'Overall'), 'score']:.3f} [" in out
    assert "95% interval" in (folder / "report.html").read_text()
    assert [*folder.glob("tensorboard/scores/idle-Idle/events*")]


def test_a_planners_score_runs_to_the_best_reference(small_suites, fusion_json):
    found = fusion_json("benchmark", "--planner", "random", "--workers", 1)
    scores = {(row["method"], row["scenario"]): row["score"] for row in found["scores"]}
    floor, own, *tops = (
        mean("gain", planner=p) for p in ("uniform", "random", "off-aic2", "lookahead", "reserve")
    )
    assert scores["random", "tiny"] == approx((own - floor) / (max(tops) - floor))
    assert found["suite"] == 1
    assert found["overall"]["score"] == scores["random", "Overall"]
    assert ("reserve", "tiny") in scores
    assert ("reserve", "Overall") not in scores


def test_the_overall_interval_covers_the_truth():
    random, covered = np.random.default_rng(0), 0
    for _ in range(200):
        worlds = random.normal(100, 20, (3, 1, 20))
        triples = [[w * random.normal(k, 0.05, w.shape) for k in (1.5, 1, 2)] for w in worlds]
        _, low, high = mean_share(triples)
        covered += low <= 0.5 <= high
    assert 180 <= covered < 200


@pytest.mark.parametrize("path", SUITES, ids=lambda path: path.stem)
def test_a_suite_has_every_named_scenario_and_shifts_that_no_shipped_policy_has_seen(path):
    tasks = {point.label: point.scenario for point in load_experiment(path).points}
    shifts = [tasks.pop(label) for label in ("another size", "drift", "fading")]
    assert tasks.keys() == SCENARIOS.keys() - {"flight", "resources", "joint", "field"}
    runs = [RunFolder(file.parent).read_description() for file in FOLDER.glob("*/run.json")]
    seen = [own for run in runs for own in (run.scenario, *run.further_scenarios)]
    assert len(runs) >= 10
    assert all(run.trace is None for run in runs)
    assert shifts[0].users not in {own.users for own in seen}
    assert not any(own.demand_drift or own.shadowing_db or own.terrain for own in seen)


def test_schedulers_are_ranked_by_welfare_and_planners_by_gain(tmp_path, fusion):
    methods = [f'{{ label = "s-{s}", scheduler = "{s}" }}' for s in ("uniform", "swap")]
    methods += [f'{{ label = "p-{p}", planner = "{p}" }}' for p in ("none", "lookahead")]
    (tmp_path / "s.toml").write_text(
        f'episodes = 2\nmethods = [{{ label = "ref" }}, {", ".join(methods)}]'
    )
    out = fusion("compare", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1)[1]
    for heading, order, absent in (
        ("Schedulers by welfare. Mean", ["s-swap", "ref", "s-uniform"], "Gain"),
        ("Planners by gain. Mean", ["p-lookahead", "ref", "p-none"], "Welfare"),
    ):
        table = out.partition(heading)[2].partition("default:")[0]
        assert [word for word in table.split() if word in order] == order
        assert absent not in table


def test_a_fault_in_a_users_rule_is_shown_with_its_line(tmp_path, monkeypatch, fusion):
    monkeypatch.chdir(tmp_path)
    code = "class Rule:\n    def schedule(self, slot, seed):\n        slot.tasks['urgancy']\n"
    (tmp_path / "typo.py").write_text(code)
    status, _, err = fusion("benchmark", "--task", "tiny", "--scheduler", "typo:Rule")
    assert status == 2
    assert "urgancy" in err
    assert "typo.py, line 3)" in err
    assert "--task" not in err


def test_a_task_of_suite_2_is_pointed_out_when_no_suite_is_named(fusion):
    status, _, err = fusion("benchmark", "--planner", "reserve", "--task", "coordination")
    assert status == 2
    assert "Suite 1 has no task 'coordination'. Pass --suite 2." in err


@pytest.mark.parametrize(
    ("name", "advice"),
    [("drones.zip", "as_pilot"), ("drones.py", "drones:Name"), ("petrol", "'patrol'")],
)
def test_a_wrong_method_gets_advice_and_the_suites_file_no_blame(
    name, advice, tmp_path, monkeypatch, fusion
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "drones.zip").touch()
    (tmp_path / "drones.py").touch()
    status, _, err = fusion("benchmark", "--pilot", name)
    assert status == 2
    assert advice in err
    assert "pilots.toml" not in err
