"""No result is stale, and no method has seen more than another."""

import json

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from tensorboard.backend.event_processing.plugin_event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from fusion_baselines import full_information_bound
from fusion_envs import Plan, load_scenario, load_trace, rollout
from fusion_envs.engine import Driver, Simulation, load_team, play
from fusion_envs.model import deploy
from fusion_train.experiments import bounds, work
from fusion_train.experiments.experiment import load_experiment
from fusion_train.experiments.jobs import assignments_of

pytestmark = pytest.mark.slow

HEAD = 'episodes = 2\nscenarios = [{ base = "tiny" }]\n'
WRAPPER = """
from pathlib import Path
import numpy as np
from fusion_envs import Schedule

def weight():
    return int(Path(__file__).with_name("weights").read_text())

class Saved:
    def schedule(self, slot, seed):
        return Schedule(np.full(len(slot.tasks), weight()))

    def gains(self, links, moment, seed):
        return links.gains * weight()
"""
TIRING = """
from fusion_baselines import OffAic2, PgBrd
from fusion_envs import Plan, Schedule

class Tiring:
    '''Does its work for one episode of `tiny`, and then no more.'''

    calls = 0

    def schedule(self, slot, seed):
        self.calls += 1
        return Schedule(PgBrd().schedule(slot, seed).choices * (self.calls <= 10))

    def plan(self, market, seed):
        self.calls += 1
        return OffAic2().plan(market, seed) if self.calls == 1 else Plan.of()

instance = Tiring()
"""


@pytest.mark.parametrize(
    ("study", "ours"),
    [
        (HEAD + 'methods = [{ label = "Ours" }, { label = "Mine", scheduler = "mine:Saved" }]', 1),
        (HEAD.replace(" }", ', channel = "mine:Saved" }') + 'methods = [{ label = "Mine" }]', 0),
    ],
    ids=["method", "channel"],
)
def test_a_users_code_runs_anew_unless_it_is_resumed(study, ours, tmp_path, fusion):
    def served(weights, *options):
        (tmp_path / "weights").write_text(weights)
        status, _, err = fusion("compare", tmp_path / "s.toml", "--out", out, *options)
        assert status == 0, err
        rows = pd.read_csv(out / "results.csv")
        return rows[rows["method"] == "Mine"]["served_ratio"].sum(), err

    (tmp_path / "mine.py").write_text(WRAPPER)
    (tmp_path / "s.toml").write_text(study)
    out = tmp_path / "out"
    assert served("1")[0] > 0
    share, said = served("0")
    assert share == 0
    assert ("1 jobs were already done" in said) == bool(ours)
    share, said = served("1", "--resume")
    assert share == 0
    assert f"{ours + 1} jobs were already done" in said


def test_a_planner_that_leaves_other_uavs_ready_has_a_bound_of_its_own():
    class OneStop:
        """Its vehicle ends at the same site with either count, so all drives stay the same."""

        def __init__(self, uavs):
            self.uavs = uavs

        def plan(self, market, seed):
            site = market.requests["demand"].argmax()
            return Plan.of([] if market.earlier_plans else [(0, site, self.uavs)])

    sizes = {"edge_servers": 1, "agent_pairs": 1, "uavs": 4, "slots": 1, "lead_seconds": 1000}
    sizes |= {"price": 50}
    scenario = load_scenario("tiny", rounds=2, recharge_rounds=1, **sizes)
    simulation, found, expected = Simulation(scenario, split="test"), [], []
    for uavs in (4, 1):
        (played,) = play(
            simulation, [0], load_team(simulation.scenario, planner=OneStop(uavs), scheduler="swap")
        )
        plans, episode = [own.deployment.plan for own in played.rounds], simulation.episode(0)
        found.append(bounds.gap_to_bound(simulation.episode(0), plans, "full", 20, played.metrics))
        driver, total = Driver([episode]), 0.0
        for plan in plans:
            deployment = deploy(episode.market, plan)
            tasks, options, *_ = map(np.array, zip(*driver.preview(deployment), strict=True))
            total += full_information_bound(episode.market, tasks, options).bound
            driver.close_round([deployment])
        expected.append(total)
    assert [own["bound"] for own in found] == approx(expected)
    assert expected[1] > 1.05 * expected[0]


@pytest.mark.parametrize("role", ["scheduler", "planner"])
def test_no_warm_up_level_or_video_touches_the_scored_method(role, tmp_path, fusion, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(work, "_warm", set())
    (tmp_path / "tiring.py").write_text(TIRING)
    learner = '{ label = "L", train = { stage = "online", algo = "dqn" } }'
    (tmp_path / "s.toml").write_text(
        f'{HEAD}methods = [{{ label = "T", {role} = "tiring:instance" }}, {learner}]'
    )
    job = next(assignments_of(load_experiment(tmp_path / "s.toml"))).job
    fresh = rollout(scenario="tiny", episodes=1)[0]["welfare"]
    level = rollout(scenario="tiny", split="validation", episodes=1)[0]
    for _ in ("cold", "warm"):
        result = work.do_job(job, load_trace()).result
        assert result["rows"][0]["welfare"] == approx(fresh)
        assert result["level"]["contracts"] >= level["contracts"] / 20 > 0
    (tmp_path / "short.toml").write_text('base = "tiny"\nslots = 1')
    command = "rollout", f"--{role}", "tiring:instance", "--scenario", "short.toml", "--json"
    filmed, plain = (fusion(*command, *more)[1] for more in (["--video", "v.gif"], []))
    assert json.loads(filmed) == json.loads(plain)


def test_every_run_has_all_hparams_and_alike_labels_have_runs_of_their_own(tmp_path, fusion):
    (tmp_path / "s.toml").write_text(
        """episodes = 2
        score = { metric = "welfare", zero = "Local", one = ["Mine"] }
        scenarios = [{ base = "tiny" }, { base = "tiny", label = "t", sweep = { ants = [3] } }]
        methods = [{ label = "Local", scheduler = "local" }, { label = "Mine" },
            { label = "Mine*", scheduler = "swap" }]"""
    )
    assert fusion("compare", tmp_path / "s.toml", "--out", tmp_path / "out", "--workers", 1)[0] == 0
    board = tmp_path / "out/tensorboard"
    assert len([*board.glob("scores/*")]) == 3
    events = EventAccumulator(str(board / "tiny/Local"))
    events.Reload()
    content = events.PluginTagToContent("hparams")
    columns = metadata.parse_experiment_plugin_data(content[metadata.EXPERIMENT_TAG])
    own = metadata.parse_session_start_info_plugin_data(content[metadata.SESSION_START_INFO_TAG])
    assert "ants" in [info.name for info in columns.hparam_infos]
    assert "test/served_delay" in [info.name.tag for info in columns.metric_infos]
    assert own.hparams["ants"].number_value == 10
