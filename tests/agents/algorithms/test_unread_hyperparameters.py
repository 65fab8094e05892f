"""A hyperparameter that the learner would not read is told, before any training."""

import warnings

import pytest

from fusion_agents import train
from fusion_envs import InputError
from fusion_train.experiments.experiment import load_experiment


def warnings_before_training(stage, algo, folder, **arguments):
    """The device is checked last, so a wrong one ends the call before it trains."""
    with warnings.catch_warnings(record=True) as caught, pytest.raises(InputError, match="device"):
        warnings.simplefilter("always")
        train(stage, algo, folder, device="none", **arguments)
    return [str(warning.message) for warning in caught if "no effect" in str(warning.message)]


@pytest.mark.parametrize(
    ("stage", "algo", "settings", "scenario"),
    [
        ("online", "ppo", {"goal_steps": 5}, None),
        ("online", "dqn", {"additive": True}, None),
        ("online", "dqn", {"tau": 0.5}, None),
        ("online", "dqn", {"return_steps": 3}, "queues"),
        ("resources", "ppo", {"hints": True}, None),
        ("resources", "ppo", {"imitation_steps": 10}, None),
        ("resources", "maddpg", {"return_steps": 3}, None),
        ("flight", "maddpg", {"temperature": 1}, None),
        ("joint", "ppo", {"circles": False}, None),
    ],
)
def test_a_change_without_effect_gets_a_warning(stage, algo, settings, scenario, tmp_path):
    (message,) = warnings_before_training(
        stage, algo, tmp_path, settings=settings, scenario=scenario
    )
    assert f"The hyperparameter {next(iter(settings))} has no effect" in message


@pytest.mark.parametrize(
    ("stage", "algo", "settings"),
    [
        ("online", "ppo", {"goal_steps": 0, "steps": 400, "imitation_steps": 100}),
        ("online", "dqn", {"tau": 0.5, "gamma": 0.5, "return_steps": 2}),
        ("joint", "ppo", {"circles": False, "goal_steps": 0}),
    ],
)
def test_defaults_and_changes_that_are_read_get_none(stage, algo, settings, tmp_path):
    assert warnings_before_training(stage, algo, tmp_path, settings=settings) == []


def test_an_experiment_warns_too(tmp_path):
    learner = '{ stage = "online", algo = "ppo", settings = { goal_steps = 5 } }'
    (tmp_path / "s.toml").write_text(f'methods = [{{ label = "Mine", train = {learner} }}]')
    assert load_experiment(tmp_path / "s.toml").warnings == [
        "For Mine: The hyperparameter goal_steps has no effect where no swarms learn by PPO."
    ]


def test_longer_returns_are_refused_offline_with_the_cause(tmp_path):
    with pytest.raises(InputError, match="Offline, return_steps must be 1"):
        train("offline", "dqn", tmp_path, scenario="tiny", settings={"return_steps": 3})
