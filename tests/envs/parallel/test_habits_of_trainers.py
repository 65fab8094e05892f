"""What other libraries do to an environment. `make examples` runs the libraries themselves."""

import copy
import pickle
import subprocess
import sys
from functools import partial

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import FlattenObservation, TransformAction
from pettingzoo.test import parallel_api_test
from pytest import approx
from sb3_contrib import RecurrentPPO
from sb3_contrib.common.maskable.evaluation import evaluate_policy
from stable_baselines3.common import evaluation
from stable_baselines3.common.vec_env import VecFrameStack, VecMonitor

from fusion_agents import OnlineEvalEnv, OnlineVecEnv
from fusion_envs import (
    InputError,
    OfflineEnv,
    OnlineBatch,
    OnlineEnv,
    Schedule,
    load_scenario,
    observe_slot,
    rollout,
)
from fusion_envs.offline.vector import OfflineVectorEnv
from helpers.support import finish

make_vec = partial(gymnasium.make_vec, "fusion/Offline-v0", 2)


def test_the_mask_can_be_in_the_observation():
    plain, masked = OnlineEnv("tiny"), OnlineEnv("tiny", mask_in_observation=True, details=True)
    parallel_api_test(masked)
    for one, two in zip(*(finish(env, env.reset(seed=0)) for env in (plain, masked)), strict=True):
        expected = {"observation": one[0]["mu_1"], "action_mask": one[-1]["mu_1"]["action_mask"]}
        assert data_equivalence(two[0]["mu_1"], expected)
        assert masked.observation_space("mu_1").contains(two[0]["mu_1"])
    rows = OnlineVecEnv(2, scenario="tiny", mask_in_observation=True, details=True)
    rows.reset()
    observations, _, done, infos = [rows.step(np.ones(20, int)) for _ in range(10)][-1]
    assert np.array_equal(observations["action_mask"], rows.action_masks())
    assert done.all()
    assert rows.observation_space.contains(infos[3]["terminal_observation"])
    assert infos[3]["delay"]


def test_every_detail_is_a_tensor_to_pytorch():
    env = OnlineEnv("tiny", details=True)
    info = finish(env, env.reset(seed=0))[-1][4]["hu_0"]
    tensors = {key: torch.as_tensor(value) for key, value in info.items()}
    assert tensors["metrics"].tolist() == [*info["metrics"].values()]


@pytest.mark.slow
def test_the_import_needs_no_registry_in_pettingzoo():
    script = "import pettingzoo; vars(pettingzoo).pop('register', 0); import fusion_envs"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_step_without_actions_after_the_end_returns_nothing():
    env = OnlineEnv("tiny")
    finish(env, env.reset(seed=0))
    assert env.step({}) == ({}, {}, {}, {}, {})
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step({"hu_0": 0})


def test_copies_that_would_repeat_each_other_are_told_so():
    env = OnlineEnv("tiny")
    first, second = (pickle.loads(pickle.dumps(env)).reset()[0] for _ in range(2))
    assert not data_equivalence(first, second)
    env.reset(seed=0)
    with pytest.warns(UserWarning, match="same episodes"):
        assert data_equivalence(pickle.loads(pickle.dumps(env)).reset(), env.reset())


@pytest.mark.parametrize(
    "arguments",
    [
        {"wrappers": [FlattenObservation, lambda env: TransformAction(env, int, None)]},
        {"max_episode_steps": 2},
        {"vector_kwargs": {"autoreset_mode": AutoresetMode.SAME_STEP}, "details": True},
    ],
)
def test_make_vec_takes_what_gymnasiums_own_does(arguments):
    ours, theirs = (make_vec(mode, scenario="tiny", **arguments) for mode in (None, "sync"))
    again = gymnasium.make_vec(ours.spec)
    assert ours.metadata["autoreset_mode"] == theirs.metadata["autoreset_mode"]
    np.testing.assert_equal(
        [envs.reset(seed=3) for envs in (ours, again)], [theirs.reset(seed=3)] * 2
    )
    for _ in range(12):
        assert np.array_equal(ours.action_masks(), theirs.call("action_masks"))
        actions = [np.flatnonzero(mask)[-1] for mask in ours.call("action_masks")]
        assert data_equivalence(ours.step(actions)[:4], theirs.step(actions)[:4], exact=True)


def test_the_vector_environment_shares_a_reward_and_renders_each_copy():
    class Counting:
        calls = 0

        def __call__(self, step):
            self.calls += 1
            return step.delay

    envs = OfflineVectorEnv(2, "tiny", reward=(reward := Counting()), render_mode="rgb_array_list")
    envs.reset(seed=0)
    assert reward.calls == 2 * 10
    assert [*map(len, envs.render())] == [1, 1]


class NearestServer:
    def predict(self, observations, action_masks, **ignored):
        return action_masks[:, 1].astype(int), None

    def schedule(self, slot, seed):
        return Schedule(slot.mask[:, 1].astype(int))


@pytest.mark.filterwarnings("ignore:Evaluation environment is not wrapped")
def test_sb3_evaluates_on_whole_episodes_and_on_the_same_each_time():
    env = OnlineEvalEnv(3, scenario="tiny", reward="team")
    played = rollout(scheduler=NearestServer(), scenario="tiny", split="validation", episodes=3)
    for _ in range(2):
        returns, _ = evaluate_policy(NearestServer(), env, 3, return_episode_rewards=True)
        assert returns == approx(
            [(m["welfare"] + m["fleet_cost"]) / 1000 for m in played], rel=1e-5
        )
    with pytest.warns(UserWarning, match="use fusion_agents.OnlineEvalEnv"):
        evaluate_policy(NearestServer(), OnlineVecEnv(scenario="tiny"), 3)


@pytest.mark.parametrize("wrap", [lambda env: env, VecMonitor, partial(VecFrameStack, n_stack=2)])
def test_an_evaluation_plays_each_of_its_episodes_once(wrap):
    env = wrap(OnlineEvalEnv(3, scenario="tiny", reward="team"))
    returns, _ = evaluate_policy(NearestServer(), env, 14, return_episode_rewards=True, warn=False)
    played = rollout(scheduler=NearestServer(), scenario="tiny", split="validation", episodes=14)
    assert returns == approx([(m["welfare"] + m["fleet_cost"]) / 1000 for m in played], rel=1e-5)


def test_a_recurrent_policy_is_evaluated_with_every_users_memory():
    class Remembering:
        def start_episode(self):
            self.state = None

        def schedule(self, slot, seed):
            actions, self.state = model.predict(observe_slot(slot), self.state, deterministic=True)
            return Schedule(actions)

    env = OnlineEvalEnv(2, scenario="tiny", reward="team")
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs={"lstm_hidden_size": 8})
    returns, _ = evaluation.evaluate_policy(model, env, 5, return_episode_rewards=True, warn=False)
    played = rollout(scheduler=Remembering(), scenario="tiny", split="validation", episodes=5)
    assert returns == approx([(m["welfare"] + m["fleet_cost"]) / 1000 for m in played], rel=1e-5)
    assert any(returns)


def test_the_async_vector_takes_its_options_as_the_manual_says():
    options = {"autoreset_mode": "SameStep"}
    envs = make_vec(scenario="tiny", vectorization_mode="async", vector_kwargs=options)
    assert envs.metadata["autoreset_mode"] == gymnasium.vector.AutoresetMode.SAME_STEP
    envs.close()


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("settings", [{}, {"step_seconds": 20, "recharge_rounds": 1}])
@pytest.mark.parametrize("make", [OnlineEnv, OfflineEnv])
def test_a_copy_stays_read_only_and_needs_no_other_kernels(make, settings, duplicate):
    env = make("tiny", rounds=2, **settings)
    for _ in range(2):
        finish(env, env.reset(seed=1))
    env.reset(seed=1)
    kernels = [
        value
        for name, module in sys.modules.items()
        if name.startswith("fusion_")
        for value in vars(module).values()
        if hasattr(type(value), "signatures")
    ]
    before, other = [len(kernel.signatures) for kernel in kernels], duplicate(env)
    expected = finish(env)
    assert data_equivalence(finish(other), expected, exact=True)
    assert data_equivalence(finish(other, other.reset()), finish(env, env.reset()), exact=True)
    assert [len(kernel.signatures) for kernel in kernels] == before
    shown = duplicate(env).slot[:3] if make is OnlineEnv else duplicate(env).market[1:9]
    assert not any(array.flags.writeable for array in shown)


def test_a_copy_samples_the_same_actions_and_leaves_the_original_alone():
    env = OnlineEnv("tiny")
    env.action_space("mu_0").seed(5)
    other = copy.deepcopy(copy.deepcopy(env))
    one, two = ([e.action_space("mu_0").sample() for _ in range(20)] for e in (other, env))
    assert one == two


@pytest.mark.parametrize("make", [OnlineEnv, OfflineEnv, OnlineBatch, partial(make_vec, None)])
def test_settings_come_as_a_dict_or_as_arguments(make):
    expected = load_scenario("tiny", human_users=30)
    assert make(scenario={"base": "tiny", "human_users": 30}).scenario.users == 35
    assert make(scenario="tiny", human_users=30).scenario.model_dump() == expected.model_dump()
    for typo, meant in (("human_user", "human_users"), ("forcaster", "forecaster")):
        with pytest.raises(InputError, match=f"Did you mean '{meant}'") as raised:
            make(**{typo: 1})
        assert isinstance(raised.value, TypeError)


@pytest.mark.parametrize("action", [np.array([1]), 7, 1.0])
def test_a_wrong_action_names_its_agent(action):
    env = OnlineEnv("tiny")
    env.reset(seed=0)
    with pytest.raises(InputError, match="for 'mu_2'"):
        env.step(dict.fromkeys(env.agents, 0) | {"mu_2": action})


def test_an_argument_that_is_given_twice_counts_by_its_position():
    with pytest.warns(UserWarning, match="scenario is given twice"):
        envs = OfflineVectorEnv(2, "tiny", scenario="default")
    assert envs.scenario.users == 10
