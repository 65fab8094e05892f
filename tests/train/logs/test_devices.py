"""`--log` and `fusion replay` with device queues. tests/outside/in_browser.py plays the replays."""

import base64
import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_envs import rollout
from fusion_train.logs import rows

ROUGH = """
base = "resources"
users = 12
rounds = 2
slots = 2
slot_seconds = 10
bandwidth = 1e6
outage = 0.4
spell_slots = 1
energy_value = 0.5
"""
HALVES = """
import numpy as np
from fusion_envs import Allocation

class Halves:
    def allocate(self, devices, seed):
        ones = np.ones(len(devices.tasks))
        return Allocation(ones.astype(int), share=ones / 2, power=ones / 4, frequency=ones * 0.75)
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("ground.toml").write_text(ROUGH)
    Path("air.toml").write_text(ROUGH + "flight = true")
    Path("halves.py").write_text(HALVES)


def logged(fusion_json, scenario, allocator, episodes=1, log="log.csv"):
    """Each episode's metrics, and the tables by the ends of their names."""
    options = "--scenario", scenario, "--allocator", allocator, "--episodes", episodes
    metrics = fusion_json("rollout", *options, "--log", log)["episodes"]
    read = pd.read_csv if log.endswith(".csv") else pd.read_parquet
    return metrics, {path.stem.partition("-")[2]: read(path) for path in Path().glob("log*")}


@pytest.mark.parametrize(
    ("scenario", "log", "beside"),
    [
        ("ground.toml", "log.csv", ["providers", "users"]),
        ("air.toml", "log.parquet", ["providers", "swarms", "users"]),
    ],
)
def test_the_tables_sum_to_each_episodes_metrics(fusion_json, monkeypatch, scenario, log, beside):
    monkeypatch.setattr(rows, "_BLOCK_ROWS", 100)
    _, all_tables = logged(fusion_json, scenario, "uniform", episodes=2, log=log)
    assert all_tables.keys() - {"bases"} == {"", "sites", *beside}
    for n, metrics in enumerate(rollout(allocator="uniform", scenario=scenario, episodes=2)):
        tables = {name: table[table.episode == n] for name, table in all_tables.items()}
        tasks, users = tables[""], tables["users"]
        assert 0 < metrics["dropped_ratio"] < 1
        assert tasks.dropped.mean() == approx(metrics["dropped_ratio"])
        assert tasks.served.mean() == approx(metrics["served_ratio"])
        assert tasks.delay.mean() == approx(metrics["mean_delay"])
        assert tasks.energy.sum() == approx(metrics["energy"])
        assert len(users) == 12 * 40
        assert users.energy.sum() == approx(metrics["energy"])
        assert sum(tables[name].cost.sum() for name in beside) == approx(metrics["cost"])
        for column in ("cost", "delay", "dropped"):
            of_tasks = tasks.groupby("user")[column].sum()
            assert [*of_tasks] == approx([*users.groupby("user")[column].sum()])


def test_the_rows_have_what_the_allocator_chose_and_what_came_of_it(fusion_json):
    _, tables = logged(fusion_json, "ground.toml", "halves:Halves")
    tasks, users = tables[""], tables["users"]
    sent = tasks[tasks.sent_to == "server"]
    kept = tasks[tasks.sent_to == "device"]
    assert {*sent.share} == {0.5}
    assert {*kept.share} == {0}  # The nearest ES had an outage.
    assert {*kept.site} == {-1}
    assert sent.returned.any()
    assert not kept.returned.any()
    assert {*users.power} == {0.25}
    assert {*users.frequency} == {0.75}
    dropped = tasks[tasks.dropped]
    assert [*dropped.delay] == [*dropped.deadline]
    assert [*tasks.last_step] == [*(tasks.step + np.ceil(tasks.delay) - 1)]


def test_local_work_shows_in_the_processors_queue_alone(fusion_json):
    _, tables = logged(fusion_json, "ground.toml", "local")
    users = tables["users"]
    assert [*(users.cycles > 0)] == [*(users.tasks > 0)]
    assert {*users.bits} == {0}
    assert {*users.provider} == {-1}
    assert {*tables["providers"].parts} == {0}


def test_no_table_replaces_a_file_unasked(fusion):
    Path("log-users.csv").write_text("mine")
    status, _, err = fusion("rollout", "--allocator", "local", "--log", "log.csv")
    assert status == 2
    assert "log-users.csv exists" in err


def column(columns, name):
    kind, text = columns[name]
    return np.frombuffer(base64.b64decode(text), kind)


@pytest.mark.parametrize(("scenario", "swarms"), [("ground.toml", 0), ("air.toml", 4)])
def test_each_side_of_a_replay_has_the_metrics_of_a_rollout(fusion, scenario, swarms):
    methods = "--allocator", "nearest", "--allocator", "least-cost"
    status, out, _ = fusion("replay", *methods, "--scenario", scenario, "--out", "r.html")
    assert status == 0
    page = Path("r.html").read_text("utf-8")
    sides = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["methods"]
    assert [side["label"] for side in sides] == ["nearest", "least-cost"]
    for side in sides:
        (metrics,) = rollout(allocator=side["label"], scenario=scenario, episodes=1)
        assert f"{side['label']}: cost {metrics['cost']:,.0f}" in out
        assert column(side["steps"], "welfare").sum() == approx(-metrics["cost"])
        assert column(side["tasks"], "dropped").mean() == approx(metrics["dropped_ratio"])
        assert column(side["users"], "energy").sum() == approx(metrics["energy"], rel=1e-5)
        assert len(column(side["pools"], "parts")) == 40 * swarms
        assert len(side["fleets"][0]) == swarms
