"""A scheduler that keeps state sees its own episode alone, each slot once and in order."""

import copy
import threading

import gymnasium
import numpy as np
import pytest
from pytest import approx

from fusion_agents import train
from fusion_baselines import OffAic2, PgBrd
from fusion_envs import OfflineEnv, OnlineBatch, OnlineEnv, Plan, Schedule, load_scenario, rollout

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


class Recurrent:
    """Plays either role, and lists what it saw of each episode."""

    def __init__(self):
        self.episodes = []

    def start_episode(self):
        self.episodes.append([])

    def schedule(self, slot, seed):
        self.episodes[-1].append(slot.progress)
        return PgBrd().schedule(slot, seed)

    def plan(self, market, seed):
        self.episodes[-1].append(len(market.earlier_plans))
        return Plan.of()


def test_start_episode_comes_before_each_episode_of_a_rollout():
    planner, scheduler = Recurrent(), Recurrent()
    rollout(planner, scheduler, scenario=SCENARIO, episodes=2)
    assert planner.episodes == 2 * [[0, 1]]
    assert scheduler.episodes == 2 * [ONE_EPISODE]


@pytest.mark.slow
def test_start_episode_comes_in_environments_and_a_batch_keeps_its_episodes_apart():
    planner, scheduler = Recurrent(), Recurrent()
    batch = OnlineBatch(3, SCENARIO, planner=planner)
    batch.reset(seed=0)
    for _ in range(20):
        batch.step(batch.consult(scheduler))
    assert planner.episodes == [[0, 1], [0, 1], [0]]
    assert scheduler.episodes == 2 * [ONE_EPISODE]

    planner, scheduler = Recurrent(), Recurrent()
    env = OfflineEnv(SCENARIO, scheduler=scheduler)
    for seed in range(2):
        env.reset(seed=seed)
        for _ in range(2):
            [env.step(action) for action in env.consult(planner)]
    assert planner.episodes == 2 * [[0, 1]]
    assert scheduler.episodes == 2 * [ONE_EPISODE]


def test_a_copy_of_an_environment_does_not_restart_a_method_in_mid_episode():
    env, scheduler = OnlineEnv(SCENARIO), Recurrent()
    env.reset(seed=0)
    env.step(env.consult(scheduler))
    copy.deepcopy(env).consult(scheduler)
    assert scheduler.episodes == [[0, 0.1]]


def test_every_checkpoint_is_validated_with_the_same_partner(tmp_path):
    class Fading:
        plans = 0

        def plan(self, market, seed):
            self.plans += 1
            return OffAic2().plan(market, seed) if self.plans == 1 else Plan.of()

    settings = {"steps": 160, "hidden": 4, "checkpoints": 2, "validation_episodes": 1}
    curve = train("online", "dqn", tmp_path, scenario="tiny", planner=Fading(), settings=settings)
    assert len(curve) > 1
    assert all(own["contracts"] == curve[0]["contracts"] > 0 for own in curve)
