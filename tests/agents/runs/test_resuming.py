"""No command loses weights, and a stored run does not depend on today's defaults."""

import json
import shutil

import pytest

from fusion_agents import Tracker, load_policy, train
from fusion_agents.algorithms import catalogue
from fusion_agents.runs.folder import RunFolder
from fusion_envs import InputError
from fusion_envs.core import read_weights, write_weights
from fusion_envs.engine import RunWarning
from helpers.support import ROOT, odd_on_purpose

BRIEF = {"steps": 400, "rollout_steps": 160, "checkpoints": 2, "validation_episodes": 1}
RELEASES = ROOT / "tests/releases"


def train_briefly(folder, **arguments):
    return train("online", "ppo", folder, scenario="tiny", settings=BRIEF, **arguments)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def with_facts(path, **facts):
    arrays, stored = read_weights(path)
    write_weights(path, arrays, **stored | facts)


@pytest.fixture
def run(tmp_path):
    """A run with checkpoints at the steps 0, 320 and 640, of which the second is the best."""
    run = RunFolder(shutil.copytree(RELEASES / "1/stored/online-ppo", tmp_path / "run"))
    welfare = {0: 1.0, 320: 3.0, 640: 2.0}
    with_facts(run.last, curve=[{"step": step, "welfare": welfare[step]} for step in welfare])
    with_facts(run.best, step=320)
    return run


def test_a_shipped_run_which_has_no_last_checkpoint_is_not_resumed(tmp_path):
    shipped = ROOT / "agents/fusion_agents/pretrained/resources-ppo"
    folder = shutil.copytree(shipped, tmp_path / "run")
    before = contents(folder)
    with pytest.raises(InputError, match=r"last\.safetensors is missing"):
        train("resources", "ppo", folder, settings={"steps": 1}, resume=True)
    assert contents(folder) == before


def test_a_run_that_lost_its_best_weights_is_not_resumed(run):
    run.best.unlink()
    with pytest.raises(InputError, match="at its best at step 320"):
        train("online", "ppo", run.path, resume=True)


def test_a_last_checkpoint_that_is_older_than_the_best_is_not_resumed(run):
    with_facts(run.best, step=960)
    with pytest.raises(InputError, match=r"older than best\.safetensors"):
        train("online", "ppo", run.path, resume=True)


def test_a_run_that_was_killed_between_its_two_files_gets_its_best_weights(run):
    with_facts(run.last, curve=[{"step": 320, "welfare": 1.0}, {"step": 640, "welfare": 2.0}])
    train("online", "ppo", run.path, settings={"steps": 640}, resume=True)
    best, facts = read_weights(run.best)
    last, _ = read_weights(run.last)
    assert facts["step"] == 640
    assert all((best[name] == last[f"mlp_extractor.actor.{name}"]).all() for name in best)


@pytest.mark.parametrize("how", [{}, {"overwrite": True}])
def test_a_second_run_cannot_enter_a_folder_before_its_first_checkpoint(how, tmp_path):
    refusals = []

    def intrude(step):
        if not refusals:
            with pytest.raises(InputError, match="Another run is writing") as refusal:
                train_briefly(tmp_path, seed=2, **how)
            refusals.append(refusal)
        return step.delay

    train_briefly(tmp_path, seed=1, metrics=[intrude])
    assert json.loads((tmp_path / "run.json").read_text())["seed"] == 1
    assert len(list(tmp_path.iterdir())) == 4


@pytest.mark.parametrize("episodes", [1, 2])
def test_two_trackers_cannot_share_a_folder(episodes, tmp_path):
    first = Tracker(tmp_path, "online", scenario="tiny", episodes=1)
    second = Tracker(tmp_path, "online", scenario="tiny", episodes=episodes)
    if episodes == 1:
        first.record(0, "greedy")
        second.record(5, "local")
    with pytest.raises(InputError, match="Another Tracker"):
        first.record(10, "greedy")


def with_other_defaults(algorithm):
    def defaults(stage, *arguments):
        settings = algorithm.settings(network="", **algorithm.defaults(stage, *arguments))
        counts = {name: value + 2 for name, value in settings if type(value) is int}
        switches = {name: not value for name, value in settings if type(value) is bool}
        return dict(settings) | counts | switches

    return algorithm._replace(defaults=defaults)


@odd_on_purpose
def test_stored_runs_keep_their_settings_when_every_default_changes(monkeypatch):
    folders = [path.parent for path in RELEASES.glob("*/stored/*/best.safetensors")]
    before = [RunFolder(folder).read_description().hyperparameters() for folder in folders]
    monkeypatch.setattr(
        catalogue, "ALGORITHMS", list(map(with_other_defaults, catalogue.ALGORITHMS))
    )
    assert [RunFolder(folder).read_description().hyperparameters() for folder in folders] == before
    assert hasattr(load_policy(RELEASES / "4/stored/joint-ppo"), "steer")
    swarms = before[folders.index(RELEASES / "4/stored/joint-ppo")].of_swarms()
    assert (swarms.hidden, swarms.epochs, swarms.batch_size, swarms.entropy) == (32, 3, 960, 0.002)


def test_a_run_that_stands_for_its_untrained_policy_says_so(run):
    with_facts(run.best, step=0)
    with pytest.warns(RunWarning, match="No checkpoint beat the untrained policy"):
        load_policy(run.path)
