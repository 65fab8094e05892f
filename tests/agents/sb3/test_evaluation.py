"""Evaluations by a later SB3, for which altered copies of today's `evaluate_policy` stand in."""

import inspect

import numpy as np
import pytest
from pytest import approx
from stable_baselines3 import A2C
from stable_baselines3.common import evaluation
from stable_baselines3.common.vec_env import VecMonitor

from fusion_agents import OnlineEvalEnv, OnlineVecEnv

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ANOTHER_NAME = {"def evaluate_policy": "def judge"}
OTHER_TARGETS = {"episode_count_targets": "quotas"}


class NearestServer:
    def predict(self, observations, **ignored):
        return np.ones(len(observations), int), None


def stand_in(changes):
    """SB3's `evaluate_policy` with pieces of its source replaced, in another module of SB3's."""
    source = inspect.getsource(evaluation.evaluate_policy)
    for old, new in changes.items():
        assert old in source
        source = source.replace(old, new)
    module = vars(evaluation) | {"__name__": "stable_baselines3.later"}
    defined = {}
    exec(source, module, defined)
    (function,) = defined.values()
    return function


def returns(evaluate, env):
    episode_returns, _ = evaluate(NearestServer(), env, 5, return_episode_rewards=True, warn=False)
    return episode_returns


def eval_env():
    return VecMonitor(OnlineEvalEnv(2, scenario="tiny", reward="team"))


def test_a_renamed_function_still_counts_whole_episodes():
    expected = returns(evaluation.evaluate_policy, eval_env())
    assert len(set(expected)) == 5
    assert returns(stand_in(ANOTHER_NAME), eval_env()) == approx(expected)


@pytest.mark.parametrize(
    "changes",
    [
        OTHER_TARGETS,
        OTHER_TARGETS | ANOTHER_NAME,
        {"n_eval_episodes": "episodes"},
        {"episode_count_targets = np.array(": "episode_count_targets = (lambda x, dtype: x)("},
        {"(n_eval_episodes + i) // n_envs": "n_eval_episodes"},
    ],
    ids=["renamed array", "renamed array and function", "renamed count", "list", "other meaning"],
)
def test_an_unknown_way_to_count_episodes_gets_a_warning(changes):
    with pytest.warns(UserWarning, match="takes each agent for an episode"):
        returns(stand_in(changes), eval_env())


def test_an_unknown_way_to_mark_starts_gets_a_warning_and_episodes_still_count():
    expected = returns(evaluation.evaluate_policy, eval_env())
    with pytest.warns(UserWarning, match="recurrent policy"):
        found = returns(stand_in({"episode_starts": "firsts"}), eval_env())
    assert found == approx(expected)


def test_an_unknown_evaluation_on_the_training_adapter_is_still_told_which_to_use():
    with pytest.warns(UserWarning, match="use fusion_agents.OnlineEvalEnv"):
        returns(stand_in(OTHER_TARGETS | ANOTHER_NAME), OnlineVecEnv(scenario="tiny"))


@pytest.mark.parametrize("make", [OnlineVecEnv, OnlineEvalEnv])
def test_training_and_a_users_own_loop_get_no_warning(make):
    def evaluate_policy(env):
        env.reset()
        env.step(np.ones(env.num_envs, int))

    env = VecMonitor(make(1, scenario="tiny"))
    evaluate_policy(env)
    A2C("MlpPolicy", env, seed=0).learn(50)
