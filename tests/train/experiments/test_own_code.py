"""A user's reward, channel and workload in training and in experiments."""

import json
import sys

import pandas as pd
import pytest
from pytest import approx

from fusion_agents import train
from fusion_envs import InputError, rollout

pytestmark = pytest.mark.slow

MINE = """
from pathlib import Path

def idle(step):
    return -1.0 * step.served

class Scaled:
    def __init__(self):
        self.factor = float(Path(__file__).with_name("factor.txt").read_text())

    def gains(self, links, moment, seed):
        return self.factor * links.gains
"""
STUDY = """
episodes = 2
training_seeds = 1
validation_episodes = 1
bound = "hindsight"
scenarios = [{ base = "tiny", channel = "own_parts:Scaled" }]
[[methods]]
label = "FUSION"
[[methods]]
label = "Idle"
train = { stage = "online", algo = "ppo", settings = { steps = 320, checkpoints = 1, rollout_steps = 160, reward = "own_parts:idle" } }
"""  # noqa: E501
BRIEF = {"steps": 3000, "rollout_steps": 160, "batch_size": 80, "checkpoints": 3}


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name, text in {"own_parts.py": MINE, "factor.txt": "1", "study.toml": STUDY}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def test_a_reward_function_trains_and_chooses_the_checkpoint(tmp_path):
    def idle(step):
        return -1.0 * step.served

    curve = train("online", "ppo", tmp_path, scenario="tiny", settings=BRIEF | {"reward": idle})
    assert [p["score"] for p in curve] == approx([-100 * p["served_ratio"] for p in curve])
    assert rollout(scheduler=tmp_path, scenario="tiny", episodes=1)[0]["served_ratio"] == 0
    with pytest.raises(InputError, match=r"reward <idle>\. Pass it again"):
        train("online", "ppo", tmp_path, resume=True)


def test_a_run_that_failed_before_its_first_checkpoint_blocks_nothing(tmp_path):
    settings = {"steps": 800, "checkpoints": 1, "validation_episodes": 1, "batch_size": 40}
    with pytest.raises(InputError, match="NaN"):
        train("online", "dqn", tmp_path, settings=settings | {"reward": lambda step: step.latency})
    first, last = train("online", "dqn", tmp_path, scenario="tiny", settings=settings)
    assert first["welfare"] != last["welfare"]  # Though shorter than the default warm-up.


def test_a_run_folder_names_its_code_and_never_imports_it(home, fusion_json):
    (home / "s.toml").write_text('base = "tiny"\nchannel = "own_parts:Scaled"')
    command = "train", "--stage", "offline", "--algo", "dqn", "--out", "run", "--steps"
    own = "--reward", "own_parts:idle", "--scenario", "s.toml"
    fusion_json(*command, 16, *own)
    assert (
        json.loads((home / "run/run.json").read_text())["scenario"]["channel"] == "own_parts:Scaled"
    )
    assert rollout("run", scenario="tiny", episodes=1)
    assert "own_parts" not in sys.modules
    with pytest.raises(InputError, match=r"channel is own_parts:Scaled\. Pass it again"):
        train("offline", "dqn", "run", resume=True, settings={"reward": "own_parts:idle"})
    assert fusion_json(*command, 200, *own, "--resume")["steps"] >= 200


def test_an_experiment_runs_again_when_the_model_its_data_or_the_reward_changes(home, fusion):
    def compare():
        status, _, err = fusion("compare", "study.toml", "--out", "out", "--workers", 1)
        assert status == 0, err
        return pd.read_csv("out/results.csv"), len([*home.glob("out/jobs/*")])

    first, jobs = compare()
    expected = [episode["welfare"] for episode in rollout(scenario="tiny", episodes=2)]
    assert first["welfare"][:2].tolist() == approx(expected)
    assert compare()[1] == jobs == 2
    (home / "factor.txt").write_text("0.01")
    second, jobs = compare()
    assert jobs == 2
    assert (second["bound"] < first["bound"]).all()
