"""Swarms that pick goals, and the rule that flies them there."""

import numpy as np
import pytest
from pytest import approx

from fusion_agents import FlightVecEnv
from fusion_agents.sb3.goals import Goals, steer_to_goals
from fusion_envs import load_scenario
from fusion_envs.flight import View

WORLD = load_scenario("joint", users=8, agent_pairs=2, slots=1)
"""An episode has 60 steps of one second, and a swarm flies up to 20 m in each."""


def observation_with(**values):
    """One swarm's observation, in which the features that are not named are 0."""
    row = [values.get(feature.name, 0) / feature.unit for feature in View().features]
    return np.array([row], np.float32)


def started_swarms(scenario=WORLD):
    env = FlightVecEnv(1, scenario=scenario)
    env.seed(0)
    return env, env.reset()


def started_goals(steps, scenario=WORLD):
    swarms, _ = started_swarms(scenario)
    env = Goals(swarms, steps)
    env.seed(0)
    return env, env.reset()


def feature(observations, name):
    """A feature of each row, in its own unit."""
    column = [entry.name for entry in View().features].index(name)
    return observations[:, column] * View().features[column].unit


@pytest.mark.parametrize(
    ("east", "north", "velocity"),
    [(300, 400, [0.6, 0.8]), (0, -5, [0, -0.5]), (0, 0, [0.25, 0])],
    ids=["far", "near", "right over it"],
)
def test_a_swarm_aims_a_quarter_of_its_reach_past_its_site(east, north, velocity):
    observation = observation_with(reach=20, valid_2=1, east_2=east, north_2=north)
    (action,) = steer_to_goals(observation, np.array([2]))
    assert action == approx([*velocity, -1], abs=0.02)


def test_goal_0_is_home():
    (action,) = steer_to_goals(observation_with(reach=20, home_east=100), np.array([0]))
    assert action[2] > 0


def test_a_goal_stays_the_same_site_while_the_view_changes():
    env, first = started_goals(steps=50)
    last, *_ = env.step(np.array([2, 2]))
    for position, way in (("x", "east_2"), ("y", "north_2")):
        site = feature(first, position) + feature(first, way)
        assert feature(last, position) == approx(site, abs=5.1)


def test_a_goals_reward_is_the_mean_of_its_steps():
    goals = np.array([1, 0])
    swarms, observations = started_swarms()
    env, _ = started_goals(steps=60)
    _, reward, *_ = env.step(goals)

    site = np.array([feature(observations, name)[0] for name in ("east_1", "north_1")])
    rewards = []
    for _ in range(60):
        way = observation_with(reach=20, east_1=site[0], north_1=site[1])
        (flying,) = steer_to_goals(way, goals[:1])
        site -= 20 * flying[:2]
        rewards.append(swarms.step(np.array([flying, [0, 0, 1]]))[1])
    assert np.any(rewards)
    assert reward == approx(np.mean(rewards, axis=0), rel=1e-3)


def test_a_goal_ends_with_the_episode():
    env, _ = started_goals(steps=40)
    _, _, ended, _ = env.step(np.array([1, 1]))
    assert not ended.any()
    observations, _, ended, _ = env.step(np.array([1, 1]))
    assert ended.all()
    assert feature(observations, "progress") == approx(0)


def test_home_and_the_sites_that_exist_are_open():
    env, _ = started_goals(steps=1, scenario=WORLD.replace(edge_servers=2))
    masks = np.array(env.env_method("action_masks"))
    assert masks[:, :3].all()
    assert not masks[:, 3:].any()


@pytest.mark.parametrize("goals", [[0, 1], [2, 3]])
def test_a_teacher_that_flies_to_goals_teaches_those_goals(goals):
    env, observations = started_goals(steps=1)

    class Teacher:
        def steer(self, sky, seed):
            return steer_to_goals(observations, np.array(goals))

    assert env.env_method("consult", Teacher()) == goals
