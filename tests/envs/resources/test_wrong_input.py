"""A mistake gets an error that names it, and a user's code cannot alter the game."""

import numpy as np
import pytest
from pytest import approx

from fusion_envs import (
    Allocation,
    FlightEnv,
    InputError,
    OfflineEnv,
    OnlineEnv,
    ResourcesBatch,
    ResourcesEnv,
    load_allocator,
    load_scenario,
    load_scheduler,
    rollout,
)
from helpers.resources_worlds import FLYING, SMALL, metrics_under
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

ONES = np.ones(SMALL.users)
WHOLE_TASKS = Allocation(np.ones(SMALL.users, int), ONES, ONES, ONES)


class Answers:
    def __init__(self, allocation):
        self.allocation = allocation

    def allocate(self, devices, seed):
        return self.allocation


def metrics_of(allocator, scenario=SMALL):
    return rollout(allocator=allocator, scenario=scenario, episodes=1)[0]


@pytest.mark.parametrize(
    ("actions", "wrong", "cause"),
    [
        ("box", [0] * 9 + [np.nan], r"holds NaN, at \[9\]"),
        ("box", np.zeros(7), r"shape \(10,\), not \(7,\)"),
        ("box", 3, r"shape \(10,\), not \(\)"),
        ("box", ["0"] * 10, "must be numbers"),
        ("box", None, "must be numbers"),
        ("box", [0, [0, 0]], "unequal length"),
        ("box", {"provider": 1, "levels": [1, 1, 1]}, "must be numbers"),
        ("hybrid", np.zeros(10), "dict with the keys provider and levels"),
        ("hybrid", {"provider": 1}, "dict with the keys provider and levels"),
        ("hybrid", {"provider": 1, "levels": [1, 1, 1], "share": 1}, "dict with the keys"),
        ("hybrid", {"provider": 7, "levels": [1, 1, 1]}, "Invalid action 7"),
        ("hybrid", {"provider": 1.5, "levels": [1, 1, 1]}, "Invalid action 1.5"),
        ("hybrid", {"provider": 1, "levels": [1, np.nan, 1]}, "`levels` holds NaN"),
        ("hybrid", {"provider": 1, "levels": [1, 1]}, r"shape \(3,\), not \(2,\)"),
        ("discrete", 189, "whole numbers 0 to 188"),
        ("discrete", -1, "Invalid action -1"),
        ("discrete", np.nan, "Invalid action nan"),
        ("discrete", np.zeros(10), r"not \(10,\)"),
    ],
)
def test_a_wrong_action_is_refused_with_its_agent_and_changes_nothing(actions, wrong, cause):
    env = ResourcesEnv(SMALL, actions=actions)
    env.reset(seed=0)
    right = env.consult("nearest")
    expected_rewards = env.step(right)[1]
    env.reset(seed=0)
    with pytest.raises(InputError, match=f"For 'mu_1': .*{cause}"):
        env.step(right | {"mu_1": wrong})
    assert env.step(right)[1] == expected_rewards


def test_a_batch_refuses_the_actions_of_a_lone_environment():
    batch = ResourcesBatch(2, SMALL)
    batch.reset(seed=0)
    with pytest.raises(InputError, match=r"shape \(2, 8, 10\), not \(8, 10\)"):
        batch.step(np.zeros((8, 10)))


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (None, "must return an Allocation, not NoneType"),
        (tuple(WHOLE_TASKS), "must return an Allocation, not tuple"),
        (WHOLE_TASKS._replace(provider=ONES / 2), "provider: Invalid action 0.5"),
        (WHOLE_TASKS._replace(provider=WHOLE_TASKS.provider * 7), "provider: Invalid action 7"),
        (WHOLE_TASKS._replace(share=ONES * np.nan), "share holds NaN"),
        (WHOLE_TASKS._replace(power=ONES[1:]), r"power must be numbers of the shape \(8,\)"),
        (WHOLE_TASKS._replace(frequency=None), "frequency must be numbers"),
    ],
)
def test_a_wrong_allocation_is_refused_and_the_environment_plays_on(answer, cause):
    with pytest.raises(InputError, match=cause):
        metrics_of(Answers(answer))
    env = ResourcesEnv(SMALL)
    env.reset(seed=0)
    with pytest.raises(InputError, match=cause):
        env.consult(Answers(answer))
    env.step(env.consult("local"))
    assert env.devices.step == 1


def test_an_allocation_s_levels_are_clipped():
    too_far = WHOLE_TASKS._replace(share=ONES * np.inf, power=ONES * 7, frequency=-ONES)
    within = WHOLE_TASKS._replace(frequency=ONES * 0)
    assert metrics_of(Answers(too_far)) == metrics_of(Answers(within))


def test_an_allocation_s_level_counts_as_1_if_the_scenario_leaves_it_out():
    scenario = SMALL.replace(decisions=[])
    halves = WHOLE_TASKS._replace(share=ONES / 2, power=ONES / 2, frequency=ONES / 2)
    assert metrics_of(Answers(halves), scenario) == metrics_of(Answers(WHOLE_TASKS))


@pytest.mark.parametrize(
    ("function", "arguments", "cause"),
    [
        (rollout, {"scenario": SMALL, "planner": "off-aic2"}, "takes no planner"),
        (rollout, {"scenario": FLYING, "planner": "off-aic2"}, "takes no planner"),
        (rollout, {"scenario": SMALL, "scheduler": "pg-brd"}, "takes no scheduler"),
        (rollout, {"scenario": SMALL, "pilot": "chase"}, "needs a scenario with flight"),
        (rollout, {"scenario": "tiny", "allocator": "local"}, "needs a scenario with device"),
        (rollout, {"scenario": SMALL, "allocator": "pg-brd"}, "pg-brd is a scheduler"),
        (rollout, {"scenario": "tiny", "scheduler": "least-cost"}, "least-cost is an allocator"),
        (load_allocator, {"allocator": load_scheduler("pg-brd")}, "it is a scheduler"),
        (OnlineEnv, {"scenario": SMALL}, "has device_queues"),
        (OfflineEnv, {"scenario": SMALL}, "Use fusion/Resources-v0"),
        (FlightEnv, {"scenario": FLYING, "scheduler": "pg-brd"}, "takes no scheduler"),
        (FlightEnv, {"allocator": "local"}, "needs a scenario with device queues"),
        (ResourcesEnv, {"scenario": "tiny"}, "needs a scenario with device queues"),
        (ResourcesEnv, {"planner": "off-aic2"}, "takes no planner"),
        (ResourcesBatch, {"scheduler": "pg-brd"}, "takes no scheduler"),
        (ResourcesEnv, {"pilot": "chase"}, "needs a scenario with flight"),
        (ResourcesEnv, {"actions": "velocity"}, "Unknown actions 'velocity'"),
        (ResourcesEnv, {"reward": "blend"}, "Unknown reward 'blend'"),
        (ResourcesEnv, {"decisions": "share"}, "give a list"),
        (ResourcesEnv, {"decisions": ["speed"]}, "Unknown decision 'speed'"),
        (ResourcesEnv, {"step_seconds": None}, "device_queues needs step_seconds"),
    ],
)
def test_what_does_not_fit_the_game_is_refused_with_the_cause(function, arguments, cause):
    with pytest.raises(InputError, match=cause):
        function(**arguments)


def test_consulting_a_scheduler_is_refused():
    env = ResourcesEnv(SMALL)
    env.reset(seed=0)
    with pytest.raises(InputError, match="pg-brd is a scheduler"):
        env.consult("pg-brd")


def overwrite(records):
    """Zero every array that can be made writeable, as careless code might."""
    for array in records:
        if isinstance(array, np.ndarray):
            try:
                array.flags.writeable = True
            except ValueError:
                continue
            array[...] = np.zeros((), array.dtype)


class Overwrites:
    def allocate(self, devices, seed):
        allocation = load_allocator("fastest").allocate(devices, seed)
        overwrite(devices)
        return allocation


def test_a_user_s_allocator_cannot_alter_the_game():
    assert metrics_of(Overwrites(), FLYING) == metrics_of("fastest", FLYING)


def test_a_user_s_reward_cannot_alter_the_game():
    def overwrites(outcome):
        overwrite([*outcome, *outcome.devices, *outcome.devices.ended, outcome.swarms])
        return np.zeros(outcome.utility.shape)

    metrics = metrics_under(ResourcesEnv(FLYING, reward=overwrites), "least-cost")
    assert metrics == metrics_under(ResourcesEnv(FLYING), "least-cost")


def cost(outcome):
    return outcome.energy


def test_a_user_s_metric_may_still_be_named_cost_without_device_queues():
    (metrics,) = rollout(scenario=load_scenario("default", slots=2), episodes=1, metrics=[cost])
    assert metrics["cost"] == approx(metrics["energy"])


def test_with_device_queues_the_name_cost_is_taken():
    with pytest.raises(InputError, match="needs a name of its own"):
        rollout(scenario=SMALL, episodes=1, metrics=[cost])
