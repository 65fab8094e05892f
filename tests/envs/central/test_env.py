"""One agent that decides for all, and its way to a score."""

import numpy as np
import pytest
import torch
from gymnasium.utils.env_checker import check_env
from pytest import approx
from sb3_contrib import MaskablePPO
from stable_baselines3 import PPO

from fusion_envs import (
    Central,
    FlightEnv,
    InputError,
    JointEnv,
    OfflineEnv,
    OnlineEnv,
    ResourcesEnv,
    as_allocator,
    as_pilot,
    as_scheduler,
    load_scenario,
    rollout,
)
from fusion_envs.model.step.slot import states_polls

JOINT = load_scenario("joint", users=4, agent_pairs=2, edge_servers=2, map_side=300, slots=1)
JOINT = JOINT.replace(slot_seconds=20)
RESOURCES = load_scenario("resources", users=4, slots=1, slot_seconds=20)
FLIGHT = load_scenario("tiny", flight=True)
ENVIRONMENTS = {
    "online": lambda **more: OnlineEnv("tiny", mask_in_observation=True, **more),
    "velocities": lambda **more: FlightEnv(FLIGHT, view=(2, 1), **more),
    "waypoints": lambda **more: FlightEnv(FLIGHT, actions="waypoint", **more),
    "box": lambda **more: ResourcesEnv(RESOURCES, **more),
    "hybrid": lambda **more: ResourcesEnv(RESOURCES, actions="hybrid", **more),
    "discrete": lambda **more: ResourcesEnv(RESOURCES, actions="discrete", **more),
    "joint": lambda **more: JointEnv(JOINT, swarm_actions="heading", view=(2, 1), **more),
    "mixed": lambda **more: JointEnv(JOINT, swarm_actions="waypoint", **more),
    "all discrete": lambda **more: JointEnv(
        JOINT, user_actions="discrete", swarm_actions="waypoint", **more
    ),
}
ADAPTERS = {"scheduler": as_scheduler, "pilot": as_pilot, "allocator": as_allocator}

pytestmark = pytest.mark.filterwarnings("ignore:The pilot never left")


def play(central, policy):
    """The rewards' sum, and the metrics."""
    observation, _ = central.reset(seed=0)
    total = 0.0
    is_over = False
    while not is_over:
        observation, reward, is_over, _, info = central.step(policy(observation))
        total += reward
    return total, info["metrics"]


def welfare_in_rollout(env, policy, **arguments):
    team = {role: ADAPTERS[role](policy, **arguments) for role in env.env.roles}
    return rollout(**team, scenario=env.scenario, split="train", episodes=1)[0]["welfare"]


@pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|Not able to test alternative)")
@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_gymnasiums_checker_passes(name):
    check_env(Central(ENVIRONMENTS[name]()), skip_render_check=True)


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_the_rewards_sum_to_the_welfare_whatever_the_agents_are_paid(name):
    central = Central(ENVIRONMENTS[name]())
    central.action_space.seed(0)
    total, metrics = play(central, lambda _: central.action_space.sample())
    unit = 1000 if isinstance(central.env, FlightEnv) else 100
    assert unit * total == approx(metrics["welfare"])


@pytest.mark.parametrize("name", ["online", "velocities", "box", "joint"])
def test_a_reward_function_counts_once(name):
    central = Central(ENVIRONMENTS[name](reward=lambda step: -step.energy))
    central.action_space.seed(0)
    total, metrics = play(central, lambda _: central.action_space.sample())
    assert total == approx(-metrics["energy"], rel=1e-5)


def test_the_agents_lie_in_their_order():
    env = ENVIRONMENTS["joint"]()
    central = Central(ENVIRONMENTS["joint"]())
    env.reset(seed=0)
    central.reset(seed=0)
    while env.agents:
        actions = env.consult("least-cost", "patrol")
        observations, *_ = env.step(actions)
        flat, *_ = central.step(np.concatenate([actions[name] for name in env.possible_agents]))
        np.testing.assert_equal(flat, np.concatenate(list(observations.values())))


@pytest.mark.parametrize("name", ENVIRONMENTS)
def test_an_sb3_model_scores_in_a_rollout_what_it_does_in_its_environment(name):
    central = Central(ENVIRONMENTS[name]())
    model = PPO("MlpPolicy", central, seed=0)
    torch.nn.init.normal_(model.policy.action_net.weight)  # So that the observation matters.
    _, metrics = play(central, lambda seen: model.predict(seen, deterministic=True)[0])
    assert welfare_in_rollout(central, model) == metrics["welfare"]


def test_a_maskable_model_gets_the_masks():
    central = Central(ENVIRONMENTS["online"]())
    model = MaskablePPO("MlpPolicy", central, seed=0)

    def policy(seen):
        return model.predict(seen, deterministic=True, action_masks=central.action_masks())[0]

    _, metrics = play(central, policy)
    assert welfare_in_rollout(central, model) == metrics["welfare"]


def test_a_module_or_a_loaded_model_needs_its_environment_named(tmp_path):
    central = Central(ENVIRONMENTS["joint"]())
    torch.manual_seed(0)
    module = torch.nn.Linear(*central.observation_space.shape, *central.action_space.shape)
    _, metrics = play(central, lambda seen: module(torch.tensor(seen[None]))[0].detach().numpy())
    assert welfare_in_rollout(central, module, central=central) == metrics["welfare"]

    PPO("MlpPolicy", central).save(tmp_path / "model")
    for adapter in (as_allocator, as_pilot):
        with pytest.raises(InputError, match="pass that as `central`"):
            adapter(PPO.load(tmp_path / "model"))


def test_a_central_scheduler_promises_nothing_about_polls():
    env = OnlineEnv("tiny")
    env.reset(seed=0)
    scheduler = as_scheduler(lambda rows, masks: np.zeros((1, 10), int), central=Central(env))
    assert not states_polls(scheduler.schedule(env.slot, 0))


def test_a_central_policy_plays_only_its_own_size_and_roles():
    model = PPO("MlpPolicy", Central(ENVIRONMENTS["joint"]()))
    with pytest.raises(InputError, match="trained with 4 users, and this scenario has 6"):
        rollout(allocator=as_allocator(model), scenario=JOINT, users=6, episodes=1)
    with pytest.raises(InputError, match="both device_queues and flight"):
        rollout(allocator=as_allocator(model), scenario=RESOURCES, episodes=1)
    with pytest.raises(InputError, match="no scheduler"):
        as_scheduler(model)


def test_wrong_input_is_refused():
    with pytest.raises(InputError, match="not OfflineEnv"):
        Central(OfflineEnv("tiny"))
    central = Central(ENVIRONMENTS["box"]())
    central.reset(seed=0)
    with pytest.raises(InputError, match=r"shape \(40,\)"):
        central.step(np.zeros(10))
    with pytest.raises(InputError, match="NaN"):
        central.step(np.full(40, np.nan))
