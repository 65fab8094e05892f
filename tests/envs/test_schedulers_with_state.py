"""A scheduler that keeps state sees its own episode alone, each slot once and in order."""

import threading

import gymnasium
import numpy as np
import pytest
from pytest import approx

from fusion_baselines import PgBrd
from fusion_envs import OfflineEnv, OnlineEnv, Schedule, load_scenario, rollout

SCENARIO = load_scenario(rounds=2, slots=5)
ONE_EPISODE = [t / 10 for t in range(10)]


class Moody(PgBrd):
    """Sends nobody on every third call. Its parent's promise to be stateless does not pass on."""

    def __init__(self):
        object.__setattr__(self, "seen", [])

    def schedule(self, slot, seed):
        self.seen.append(slot.progress)
        return Schedule(super().schedule(slot, seed).choices * (len(self.seen) % 3 > 0))


def test_a_rollout_equals_the_online_environment_and_gain_a_second_rollout():
    scheduler, env = Moody(), OnlineEnv(SCENARIO, split="test")
    played = rollout(scheduler=scheduler, scenario=SCENARIO, episodes=2)
    assert scheduler.seen == 2 * ONE_EPISODE
    unaided = rollout("none", Moody(), scenario=SCENARIO, episodes=2)
    for one, other in zip(played, unaided, strict=True):
        assert one["gain"] == approx(one["welfare"] - other["welfare"])

    env.reset(seed=0)
    scheduler = Moody()
    while env.agents:
        infos = env.step(env.consult(scheduler))[4]
    assert infos["hu_0"]["metrics"]["welfare"] == approx(played[0]["welfare"])


def test_the_offline_rewards_leave_no_trace_in_it_and_still_sum_to_the_gain():
    scheduler = Moody()
    env = OfflineEnv(SCENARIO, split="test", scheduler=scheduler)
    env.reset(seed=0)
    steps = [env.step(action) for _ in range(2) for action in env.consult("off-aic2")]
    gain = rollout(scheduler=Moody(), scenario=SCENARIO, episodes=1)[0]["gain"]
    assert scheduler.seen == ONE_EPISODE
    assert 1000 * sum(step[1] for step in steps) == approx(gain)
    assert steps[-1][4]["metrics"]["gain"] == approx(gain)


def test_each_environment_of_a_vector_has_its_own():
    envs = gymnasium.make_vec("fusion/Offline-v0", 2, scenario="tiny", scheduler=Moody())
    envs.reset(seed=[4, 4])
    for _ in range(2):
        infos = envs.step(np.zeros(2, int))[4]
    assert np.ptp(infos["metrics"]["welfare"]) == 0


def test_one_that_cannot_be_copied_still_plays_and_is_told_why_that_matters():
    scheduler = Moody()
    scheduler.seen.append(threading.Lock())
    with pytest.warns(UserWarning, match="cannot be copied whole"):
        assert rollout(scheduler=scheduler, episodes=1)[0]["welfare"] > 0
