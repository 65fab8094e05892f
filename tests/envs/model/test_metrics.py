"""Jain's index of the share of each user's tasks that were done in time."""

import numpy as np
import pytest
from pytest import approx

from fusion_envs import load_scenario, rollout
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose
DEVICES = load_scenario("resources", users=8, slots=2, slot_seconds=20, rounds=2)


@pytest.mark.parametrize(
    "scenario", ["default", load_scenario("queues", slots=2, slot_seconds=10, rounds=2), DEVICES]
)
def test_it_is_the_index_of_each_users_tasks_less_its_late_ones(scenario):
    steps = []

    def watch(step):
        steps.append((step.has_task[0].copy(), step.late[0].copy()))
        return step.delay

    users_role = "allocator" if scenario is DEVICES else "scheduler"
    (metrics,) = rollout(**{users_role: "uniform"}, scenario=scenario, episodes=1, metrics=[watch])
    tasks, late = np.sum(steps, axis=0)
    shares = 1 - late / tasks
    assert shares.std() > 0.05
    assert metrics["timely_fairness"] == approx(shares.sum() ** 2 / len(shares) / (shares**2).sum())


def test_it_is_0_if_every_task_is_dropped():
    hopeless = {"human_target": 0.01, "machine_deadline": 0.01, "coverage": 1000, "map_side": 10}
    (metrics,) = rollout(allocator="nearest", scenario=DEVICES, episodes=1, **hopeless)
    assert metrics["dropped_ratio"] == 1
    assert metrics["fairness"] == approx(1)
    assert metrics["timely_fairness"] == 0


def test_a_users_metric_of_that_name_is_still_taken():
    def timely_fairness(step):
        return np.ones(step.delay.shape)

    (metrics,) = rollout(scenario="tiny", episodes=1, metrics=[timely_fairness])
    assert metrics["timely_fairness"] == 10 * 10
