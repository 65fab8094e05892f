import numpy as np
import pytest
from pytest import approx

from fusion_envs import rollout
from fusion_envs.extensions.batteries import Batteries
from helpers.extending import BRIEF
from helpers.resources_worlds import RULES


class Audited(Batteries):
    """Keeps its own account, in which nothing is clipped."""

    def start(self, step):
        super().start(step)
        self.spent = np.zeros(len(step.users))
        self.overdrawn = 0.0

    def finish(self, step):
        self.overdrawn = max(self.overdrawn, (step.users.energy - self.charge).max())
        self.spent += step.users.energy
        super().finish(step)

    def metrics(self):
        return super().metrics() | {"overdrawn": self.overdrawn, "most_spent": self.spent.max()}


def played(batteries, rule="least-cost"):
    return rollout(scenario=BRIEF.replace(extensions=[batteries]), allocator=rule, episodes=1)[0]


@pytest.mark.parametrize("rule", RULES)
def test_without_a_harvest_the_energy_spent_is_what_the_batteries_lost(rule):
    metrics = played(Audited(capacity=6, harvest=0), rule)
    assert metrics["energy"] == approx(BRIEF.users * (3 - metrics["final_charge"]))
    assert metrics["most_spent"] <= 3 + 1e-9


@pytest.mark.parametrize("rule", RULES)
def test_no_device_spends_more_than_it_has(rule):
    assert played(Audited(capacity=2, harvest=0.2), rule)["overdrawn"] < 1e-9


def test_the_harvest_has_its_mean():
    metrics = played(Batteries(capacity=1e6, harvest=2))
    harvested = BRIEF.users * (metrics["final_charge"] - 5e5) + metrics["energy"]
    draws = BRIEF.users * BRIEF.episode_steps
    standard_error = 4 / np.sqrt(12 * draws)
    assert harvested / draws == approx(2, abs=4 * standard_error)


def test_huge_batteries_change_nothing():
    (plain,) = rollout(scenario=BRIEF, allocator="least-cost", episodes=1)
    assert played(Batteries(capacity=1e6))["cost"] == plain["cost"]
