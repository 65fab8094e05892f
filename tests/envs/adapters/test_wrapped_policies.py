"""An adapter refuses a policy that it would score wrongly, and warns where it cannot tell."""

import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from gymnasium.utils.env_checker import data_equivalence
from pytest import approx
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnvWrapper, VecMonitor, VecNormalize

from fusion_agents import ResourcesVecEnv, Tracker
from fusion_envs import (
    Central,
    InputError,
    JointEnv,
    OfflineEnv,
    ResourcesEnv,
    as_allocator,
    as_pilot,
    as_planner,
    load_scenario,
    rollout,
)
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

DEVICES = load_scenario("resources", users=4, slots=1, slot_seconds=20)
JOINT = load_scenario("joint", users=4, agent_pairs=2, slots=1, slot_seconds=20, start_charge=1)
CANNOT_TELL = "An adapter does not apply these"


def central(**arguments):
    return Central(ResourcesEnv(DEVICES, **arguments))


def model_on(env):
    return PPO("MlpPolicy", env, n_steps=4, batch_size=4, policy_kwargs={"net_arch": [4]})


def loaded(model, folder):
    model.save(folder / "model.zip")
    return PPO.load(folder / "model.zip")


def rescaled(env):
    return wrappers.RescaleAction(env, np.float32(0), np.float32(5))


def negated(env):
    return wrappers.TransformAction(env, lambda action: -action, env.action_space)


class Halved(VecEnvWrapper):
    def reset(self):
        return self.venv.reset() / 2

    def step_wait(self):
        observations, *rest = self.venv.step_wait()
        return observations / 2, *rest


class Blind(ResourcesEnv):
    def step(self, actions):
        observations, *rest = super().step(actions)
        return {agent: 0 * row for agent, row in observations.items()}, *rest


class Doubled(gymnasium.RewardWrapper):
    def reward(self, reward):
        return 2 * reward


@pytest.mark.parametrize("wrap", [rescaled, wrappers.NormalizeObservation])
def test_a_wrapper_that_changes_a_space_is_refused(wrap, tmp_path):
    model = model_on(wrap(central()))
    with pytest.raises(InputError, match="trains behind wrappers"):
        as_allocator(model)
    for given in (central(), wrap(central())):
        with pytest.raises(InputError, match="other bounds"):
            as_allocator(loaded(model, tmp_path), central=given)
    tracker = Tracker(tmp_path / "curve", "resources", scenario=DEVICES, episodes=1)
    with pytest.raises(InputError, match="trains behind wrappers"):
        model.learn(4, callback=tracker.callback(4))


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: negated(central()), "TransformAction"),
        (lambda: Halved(DummyVecEnv([central])), "Halved"),
        (lambda: Halved(ResourcesVecEnv(scenario=DEVICES)), "Halved"),
        (lambda: Central(Blind(DEVICES)), "Blind"),
    ],
)
def test_a_wrapper_that_may_change_the_numbers_gets_a_warning(make, name, tmp_path):
    model = model_on(make())
    with pytest.warns(UserWarning, match=f"{CANNOT_TELL}: {name}"):
        as_allocator(model)
    tracker = Tracker(tmp_path, "resources", scenario=DEVICES, episodes=1)
    with pytest.warns(UserWarning, match=CANNOT_TELL):
        model.learn(4, callback=tracker.callback(4))


def test_a_planners_wrapper_gets_the_warning_too():
    env = wrappers.TransformObservation(OfflineEnv("tiny"), lambda seen: seen, None)
    with pytest.warns(UserWarning, match=CANNOT_TELL):
        as_planner(PPO("MultiInputPolicy", env))


def test_a_module_gets_a_warning_for_the_wrappers_of_its_central():
    with pytest.warns(UserWarning, match=f"{CANNOT_TELL}: RescaleAction"):
        as_allocator(torch.nn.Linear(4 * 99, 4 * 10), central=rescaled(central()))


@pytest.mark.parametrize(
    "wrap",
    [
        Monitor,
        Doubled,
        wrappers.NormalizeReward,
        wrappers.RecordEpisodeStatistics,
        lambda env: wrappers.TimeLimit(env, 100),
        lambda env: wrappers.RescaleAction(env, np.float32(-1), np.float32(1)),
        lambda env: VecNormalize(VecMonitor(DummyVecEnv([lambda: env]))),
    ],
)
def test_harmless_wrappers_stay_silent(wrap):
    env = wrap(central())
    model = model_on(env)
    with warnings.catch_warnings(action="error"):
        assert as_allocator(model).policy is as_allocator(model, central=env).policy


@pytest.mark.parametrize(
    ("trained", "given"),
    [({}, {"actions": "hybrid"}), ({"decisions": ["share"]}, {"decisions": ["power"]})],
)
def test_another_central_of_the_same_size_is_refused(trained, given, tmp_path):
    model = model_on(central(**trained))
    with pytest.raises(InputError, match="`central`"):
        as_allocator(model, central=central(**given))
    with pytest.raises(InputError, match="`central`"):
        as_allocator(loaded(model.learn(4), tmp_path), central=central(**given))


def test_a_model_of_other_decisions_needs_its_scenario_named():
    sharing = DEVICES.replace(decisions=["share"])
    model = model_on(ResourcesVecEnv(scenario=sharing)).learn(4)
    arguments = {"scenario": DEVICES, "decisions": ["power"], "episodes": 1}
    with pytest.raises(InputError, match=r"trained on the decisions \['share'\]"):
        rollout(allocator=as_allocator(model), **arguments)
    assert rollout(allocator=as_allocator(model, trained_on=sharing), **arguments)[0]["cost"] > 0


def test_a_models_policy_cannot_show_its_normalising():
    env = VecNormalize(ResourcesVecEnv(scenario=DEVICES))
    model = model_on(env).learn(4)
    with pytest.warns(UserWarning, match="give the model itself"):
        as_allocator(model.policy)
    with warnings.catch_warnings(action="error"):
        told = as_allocator(model.policy, vec_normalize=env)
    arguments = {"scenario": DEVICES, "episodes": 1}
    assert rollout(allocator=told, **arguments) == rollout(
        allocator=as_allocator(model), **arguments
    )


class Counting(torch.nn.Module):
    """Its answer depends on how often it has been asked in the episode."""

    def __init__(self, outputs):
        super().__init__()
        self.outputs = outputs
        self.asked = 0

    def start_episode(self):
        self.asked = 0

    def forward(self, observations):
        self.asked += 1
        row = torch.sin(self.asked * torch.arange(1, 1 + self.outputs))
        return row.expand(len(observations), -1)


@pytest.mark.filterwarnings("ignore:The pilot never left")
def test_two_numbers_for_one_site_in_view_get_a_warning():
    with pytest.warns(UserWarning, match="a heading or waypoints' scores"):
        rollout(pilot=as_pilot(Counting(2), view=(1, 1)), scenario=JOINT, episodes=1)


def test_a_pilots_module_is_asked_once_in_a_step():
    module = Counting(3)
    rollout(pilot=as_pilot(module), scenario=JOINT, episodes=1)
    assert module.asked == 20


@pytest.mark.parametrize("duplicate", [lambda team: team, copy.deepcopy, pickle.dumps])
def test_a_module_in_both_roles_scores_what_it_does_in_its_environment(duplicate):
    env = Central(JointEnv(JOINT, split="test", swarm_actions="heading"))
    module = Counting(env.action_space.shape[0])
    observation, info = env.reset(seed=0)
    while "metrics" not in info:
        observation, *_, info = env.step(module(torch.tensor(observation)[None])[0].numpy())

    team = {"allocator": as_allocator(module, central=env), "pilot": as_pilot(module, central=env)}
    team = duplicate(team)
    team = pickle.loads(team) if isinstance(team, bytes) else team
    (metrics,) = rollout(**team, scenario=JOINT, episodes=1)
    assert metrics["cost"] == approx(info["metrics"]["cost"])
    assert team["pilot"].policy.asked == 20


def test_a_reward_for_both_kinds_is_asked_once_in_a_step():
    asked = []

    def waiting(step):
        asked.append(step)
        return -step.delay

    env = JointEnv(JOINT, reward=waiting)
    env.reset(seed=0)
    for _ in range(5):
        _, rewards, *_ = env.step(env.consult("local", "hover"))
    assert len(asked) == 5
    assert rewards["ap_0"] == approx(-asked[-1].delay.sum() / 2)


def test_a_copy_keeps_the_seed_of_a_hybrid_space():
    env = ResourcesEnv(DEVICES, actions="hybrid")
    env.action_space("hu_0").seed(3)
    copied = copy.deepcopy(env)
    samples = [[own.action_space("hu_0").sample() for _ in range(5)] for own in (env, copied)]
    assert data_equivalence(*samples)
