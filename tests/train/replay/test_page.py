"""What `fusion replay` writes. tests/outside/in_browser.py plays it."""

import base64
import json
import re

import numpy as np
import pytest
from pytest import approx

from fusion_envs import OnlineEnv, rollout

BUSY = 'base = "tiny"\nusers = 30\nslots = 2\nrounds = 2\nslot_seconds = 10\nstep_seconds = 1\n'
BUSY += "outage = 0.3\n"
COUNTING_PLANNER = """
from fusion_envs import Plan

def write_down(call):
    with open("calls.txt", "a") as file:
        print(call, file=file)

class Planner:
    def __init__(self):
        self.plans = 0
        write_down("load")

    def plan(self, market, seed):
        self.plans += 1
        write_down(f"plan-{self.plans}")
        return Plan.of()
"""


def episode_in(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text())[1])


def column(columns, name):
    kind, text = columns[name]
    return np.frombuffer(base64.b64decode(text), kind)


@pytest.fixture
def busy(tmp_path):
    (tmp_path / "busy.toml").write_text(BUSY)
    return tmp_path / "busy.toml"


def test_each_side_has_the_metrics_of_that_episode_of_a_rollout(busy, tmp_path, fusion):
    methods = "--scheduler", "uniform", "--scheduler", "swap", "--planner", "random"
    where = "--scenario", busy, "--seed", 3, "--episode", 1
    assert fusion("replay", *methods, *where, "--out", tmp_path / "r.html")[0] == 0
    sides = episode_in(tmp_path / "r.html")["methods"]
    assert [side["label"] for side in sides] == ["uniform", "swap"]
    for side in sides:
        metrics = rollout("random", side["label"], scenario=busy, seed=3, episodes=2)[1]
        served, refused = column(side["tasks"], "held") > 0, column(side["tasks"], "turned_away")
        assert column(side["steps"], "welfare").sum() == approx(metrics["welfare"])
        assert served.mean() == approx(metrics["served_ratio"])
        assert column(side["tasks"], "timely").mean() == approx(metrics["timely_ratio"])
        assert refused.sum() / (served + refused).sum() == approx(metrics["rejected_ratio"])
        assert refused.any() == (side["label"] == "uniform")
        assert len(side["contracts"]) == metrics["contracts"] > 0


def test_seats_and_outages_are_those_that_the_environment_shows(busy, tmp_path, fusion):
    assert fusion("replay", "--scenario", busy, "--out", tmp_path / "r.html")[0] == 0
    episode = episode_in(tmp_path / "r.html")
    (side,), down = episode["methods"], column(episode["spells"], "down").reshape(4, 3)
    step, user = (column(episode["tasks"], name) for name in ("step", "user"))
    held, place, on_uavs = (column(side["tasks"], name) for name in ("held", "place", "on_uavs"))
    assert held.max() > 2
    assert 0 < down.sum() < down.size
    env = OnlineEnv(busy, split="test")
    env.reset(seed=0)
    for t in range(40):
        kept, shown = (step < t) & (t < step + held), np.full(30, -1)
        shown[user[kept]] = (2 * place + on_uavs)[kept]
        assert [*shown] == [*env.slot.activity.flights["provider"]]
        assert [*down[t // 10]] == [*(env.slot.activity.backlogs["seats"][::2] == 0)]
        env.step(env.consult("pg-brd"))


def test_each_side_loads_a_planner_of_its_own_once(tmp_path, monkeypatch, fusion):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "counting.py").write_text(COUNTING_PLANNER)
    methods = "--planner", "counting:Planner", "--scheduler", "local", "--scheduler", "swap"
    status, _, _ = fusion("replay", *methods, "--scenario", "tiny", "--out", "r.html")
    assert status == 0
    assert (tmp_path / "calls.txt").read_text().split() == ["load", "load", "plan-1", "plan-1"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--out r.gif", "must end in .html"),
        ("--out kept.html", "kept.html exists"),
        ("--out r.html" + " --scheduler swap" * 3, "two sides, but --scheduler is given 3 times"),
        ("--out r.html --scheduler swap --scheduler swpa", "Did you mean 'swap'"),
        ("--out r.html --pilot mpc --planner none", "takes no planner"),
        ("--out r.html --scenario long.toml", "7,200,000 tasks, and a replay holds"),
    ],
)
def test_bad_input_is_named_and_writes_nothing(arguments, cause, tmp_path, monkeypatch, fusion):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "kept.html").write_text("mine")
    (tmp_path / "long.toml").write_text('base = "queues"\nrounds = 100')
    status, _, err = fusion("replay", *arguments.split())
    assert status == 2
    assert cause in err
    assert [file.read_text() for file in tmp_path.glob("*.html")] == ["mine"]
