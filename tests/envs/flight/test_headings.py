"""The action `heading`, and the warning about a pilot that never flies."""

import warnings

import numpy as np
import pytest
import torch
from pettingzoo.test import parallel_api_test
from pytest import approx
from stable_baselines3 import PPO

from fusion_agents import FlightVecEnv
from fusion_envs import FlightEnv, InputError, as_pilot, load_scenario, rollout
from fusion_envs.engine import RunWarning

SMALL = load_scenario(
    "tiny", flight=True, slots=3, step_seconds=10, battery_seconds=45, charge_seconds=30
)


def test_pettingzoos_own_test_passes():
    parallel_api_test(FlightEnv(SMALL, actions="heading"), num_cycles=20)


def test_a_heading_is_a_share_of_the_airspeed():
    env = FlightEnv(SMALL, actions="heading", battery_seconds=600)
    env.reset(seed=0)
    before = env.sky.swarms
    env.step({"ap_0": [0.5, -0.25], "ap_1": [0, 0]})
    assert env.sky.swarms["x"] - before["x"] == approx([100, 0])
    assert env.sky.swarms["y"] - before["y"] == approx([-50, 0])


def test_a_swarm_lands_only_when_it_must_and_stays_until_it_is_full():
    """45 s of battery hover for four steps of 10 s. Charging the 40 s takes three steps of 15 s."""
    env = FlightEnv(SMALL, actions="heading", details=True)
    env.reset(seed=0)
    airborne = []
    for _ in range(14):
        *_, infos = env.step(dict.fromkeys(env.agents, (0, 0)))
        airborne.append(infos["ap_0"]["airborne"])
    assert airborne == ([True] * 4 + [False] * 3) * 2


def test_a_heading_has_two_numbers():
    env = FlightEnv(SMALL, actions="heading")
    env.reset(seed=0)
    with pytest.raises(InputError, match=r"'ap_1'.*east and north"):
        env.step({"ap_0": [0, 0], "ap_1": [0, 0, 1]})


def welfare_in_environment(policy):
    env = FlightEnv(SMALL, actions="heading", split="test")
    observations, _ = env.reset(seed=0)
    while env.agents:
        headings = policy(np.array(list(observations.values())))
        observations, *_, infos = env.step(dict(zip(env.agents, headings, strict=True)))
    return infos["ap_0"]["metrics"]["welfare"]


def test_the_adapter_knows_headings_by_their_two_numbers():
    torch.manual_seed(0)
    module = torch.nn.Linear(207, 2)
    model = PPO("MlpPolicy", FlightVecEnv(scenario=SMALL, actions="heading"), seed=0)

    def function(rows, masks=None):
        return module(torch.tensor(rows)).detach().numpy()

    def predict(rows):
        return model.predict(rows, deterministic=True)[0]

    for policy, acts in ((function, function), (module, function), (model, predict)):
        (played,) = rollout(pilot=as_pilot(policy), scenario=SMALL, episodes=1)
        assert played["welfare"] == welfare_in_environment(acts)


def test_hover_is_the_heading_of_zeros():
    (played,) = rollout(pilot="hover", scenario=SMALL, episodes=1)
    assert played["welfare"] == welfare_in_environment(lambda rows: np.zeros((len(rows), 2)))


def test_a_pilot_that_never_leaves_the_ground_is_warned_of():
    barely_home = as_pilot(lambda rows, masks: np.full((len(rows), 3), 0.01))
    with pytest.warns(RunWarning, match="never left the ground"):
        rollout(pilot=barely_home, scenario=SMALL, episodes=2)


@pytest.mark.parametrize("pilot", ["grounded", "hover"])
def test_a_pilot_that_flies_or_means_to_stay_is_not(pilot):
    with warnings.catch_warnings(record=True, action="always") as caught:
        rollout(pilot=pilot, scenario=SMALL, episodes=1)
    assert not [warning for warning in caught if "ground" in str(warning.message)]
