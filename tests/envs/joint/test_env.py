"""The joint stage is the resources stage and the flight stage at once."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx

from fusion_envs import (
    FlightEnv,
    InputError,
    JointBatch,
    JointEnv,
    ResourcesEnv,
    load_scenario,
    rollout,
)

# Batteries are so small that every swarm charges.
SMALL = load_scenario(
    "joint",
    users=8,
    agent_pairs=2,
    edge_servers=3,
    map_side=400,
    slots=2,
    slot_seconds=20,
    human_target=4,
    machine_deadline=(4, 5),
    battery_seconds=30,
    charge_seconds=5,
)
KINDS_OF_ACTION = [("box", "velocity"), ("hybrid", "heading"), ("discrete", "waypoint")]


def played(env, **methods):
    """Each step's observations, rewards and infos."""
    observations, infos = env.reset(seed=0)
    steps = [(observations, None, infos)]
    while env.agents:
        observations, rewards, _, _, infos = env.step(env.consult(**methods))
        steps.append((observations, rewards, infos))
    return steps


@pytest.mark.parametrize(("user_actions", "swarm_actions"), KINDS_OF_ACTION)
def test_pettingzoos_own_tests_pass(user_actions, swarm_actions):
    def make():
        return JointEnv(SMALL, user_actions=user_actions, swarm_actions=swarm_actions)

    with warnings.catch_warnings(action="error"):
        parallel_api_test(make(), num_cycles=45)
        parallel_seed_test(make)


@pytest.mark.parametrize("pilot", ["patrol", "planned"])
@pytest.mark.parametrize("user_actions", ["box", "hybrid"])
def test_consulting_two_methods_gives_exactly_the_metrics_of_their_rollout(pilot, user_actions):
    scenario = SMALL.replace(rounds=2)
    env = JointEnv(scenario, split="test", user_actions=user_actions)
    *_, (_, _, infos) = played(env, allocator="least-cost", pilot=pilot)
    (expected,) = rollout(allocator="least-cost", pilot=pilot, scenario=scenario, episodes=1)
    del expected["gain"], expected["unconverged"]
    assert infos["hu_0"]["metrics"] == expected
    assert infos["ap_1"]["metrics"] == expected


def test_each_kind_meets_what_its_own_environment_gives():
    arguments = {"scenario": SMALL, "details": True}
    joint = JointEnv(**arguments, user_reward="toll", swarm_reward="blend")
    users = ResourcesEnv(**arguments, reward="toll", pilot="patrol")
    swarms = FlightEnv(**arguments, reward="blend", allocator="fastest")
    together = played(joint, allocator="fastest", pilot="patrol")
    for alone in (played(users, allocator="fastest"), played(swarms, pilot="patrol")):
        for joint_step, own_step in zip(together[1:], alone[1:], strict=True):
            for of_all, of_kind in zip(joint_step, own_step, strict=True):
                np.testing.assert_equal({name: of_all[name] for name in of_kind}, of_kind)


def test_the_state_is_that_of_both_environments():
    envs = JointEnv(SMALL), ResourcesEnv(SMALL), FlightEnv(SMALL)
    for env in envs:
        env.reset(seed=0)
    joint, users, swarms = (env.state() for env in envs)
    np.testing.assert_equal(joint, np.concatenate([users, swarms]))
    assert envs[0].state_space.contains(joint)


def test_each_kinds_team_rewards_sum_to_the_welfare():
    env = JointEnv(SMALL, reward="team")
    steps = played(env, allocator="least-cost", pilot="patrol")[1:]
    welfare = steps[-1][2]["hu_0"]["metrics"]["welfare"]
    for group, unit in (("users", 100), ("swarms", 1000)):
        total = sum(rewards[name] for _, rewards, _ in steps for name in env.groups[group])
        assert unit * total == approx(welfare, rel=1e-5)


def test_a_swarms_move_reaches_the_users_only_in_the_next_step():
    rewards = []
    observations = []
    for move in ([1, 0, -1], [-1, 0, -1]):
        env = JointEnv(SMALL, start_charge=1, arrival=1, coverage=1000)
        env.reset(seed=0)
        env.step(env.consult(allocator="nearest", pilot="hover"))
        actions = env.consult(allocator="nearest") | dict.fromkeys(env.groups["swarms"], move)
        seen, paid, *_ = env.step(actions)
        rewards.append([paid[name] for name in env.groups["users"]])
        observations.append(seen["hu_0"])
    assert rewards[0] == rewards[1]
    assert (observations[0] != observations[1]).any()


def test_a_batch_keeps_the_kinds_apart_and_plays_the_lone_episodes():
    batch = JointBatch(2, SMALL)
    observations, _ = batch.reset(seed=0)
    assert observations["users"].shape[:2] == (2, 8)
    assert observations["swarms"].shape[:2] == (2, 2)
    for _ in range(batch.episode_steps):
        _, _, terminated, _, info = batch.step(batch.consult("least-cost", "planned"))
    assert terminated["swarms"].all()
    for e in range(2):
        (alone,) = rollout(pilot="planned", scenario=SMALL, split="train", episodes=1, seed=e)
        assert info["metrics"]["cost"][e] == alone["cost"]


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_like_the_original(duplicate):
    env = JointEnv(SMALL)
    env.reset(seed=0)
    for _ in range(7):
        env.step(env.consult("least-cost", "patrol"))
    other = duplicate(env)
    while env.agents:
        actions = env.consult("least-cost", "patrol")
        np.testing.assert_equal(other.step(actions), env.step(actions))


@pytest.mark.parametrize(
    ("agent", "action"), [("ap_1", [0, np.nan, 0]), ("ap_0", 3), ("mu_2", [0, 0, 0])]
)
def test_a_wrong_action_names_its_agent_and_changes_nothing(agent, action):
    env = JointEnv(SMALL)
    env.reset(seed=0)
    other = copy.deepcopy(env)
    actions = env.consult("least-cost", "patrol")
    with pytest.raises(InputError, match=agent):
        env.step(actions | {agent: action})
    np.testing.assert_equal(env.step(actions), other.step(actions))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "resources"}, "needs a scenario with flight"),
        ({"scenario": "flight"}, "needs a scenario with device queues"),
        ({"planner": "off-aic2"}, "takes no planner"),
        ({"reward": "toll"}, "Unknown reward 'toll'"),
    ],
)
def test_what_does_not_fit_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        JointEnv(**arguments)
