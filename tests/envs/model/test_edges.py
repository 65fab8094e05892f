"""The edges of the model: closed links, settings without sense, and recorded workloads."""

import warnings

import numpy as np
import pytest
from pytest import approx

from fusion_envs import OfflineEnv, OnlineEnv, Plan, Schedule, load_scenario, rollout, sample_rounds
from fusion_envs.engine import SCENARIOS, RunWarning, Simulation, warnings_about
from helpers import restatement
from helpers.support import played_rounds


class DeadUavLinks:
    def gains(self, links, moment, seed):
        return links.gains * ~links.to_uav * (links.user > 0)


def test_a_link_without_gain_is_closed_and_its_user_still_has_a_task():
    env = OnlineEnv(channel=DeadUavLinks(), details=True)
    _, infos = env.reset(seed=0)
    masks = np.array([own["action_mask"] for own in infos.values()])
    assert not masks[:, 2::2].any()
    assert masks[1:, 1].all()
    assert masks[0].sum() == 1
    assert env.step(dict.fromkeys(env.agents, 1))[4]["hu_0"]["delay"] > 1
    (metrics,) = rollout(scheduler="random", channel=DeadUavLinks(), episodes=1)
    assert metrics["welfare"] > 0
    assert metrics["seat_utilisation"] == 0


def test_the_floor_closes_exactly_the_links_below_it():
    (whole,), (floored,) = (played_rounds(1, min_snr_db=db) for db in (None, 17))
    scenario, closed = whole.market.scenario, 0
    for old, new in zip(whole.slots, floored.slots, strict=True):
        for j, action in np.argwhere(old.options["provider"] >= 0):
            task, (site, by_uav) = old.tasks[j], divmod(old.options["provider"][j, action], 2)
            seconds = restatement.uplink(scenario, task, whole.market.sites[site], by_uav)
            is_open = 2 ** (task["bits"] / seconds / scenario.bandwidth) - 1 >= 10**1.7
            assert (new.options[j, action] == old.options[j, action]) == is_open
            assert (new.options["provider"][j, action] >= 0) == is_open
            closed += not is_open
    assert closed > 1000
    assert floored.tallies["tasks"].sum() == 1200


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rician_k": 0}, "Set min_snr_db"),
        ({"uav_speed": 20}, "uav_speed is in cycles/s"),
        ({"bandwidth": 20}, "bandwidth is in Hz"),
        ({"radio_power": 23}, "not mW or dBm"),
        ({"coverage": 0.2}, "not km"),
        ({"machine_bits": [1, 5]}, "machine_bits is in bits"),
        ({"step_seconds": 0.001, "human_users": 250_000}, "250,060 users × 600,000 steps"),
    ],
)
def test_a_setting_far_from_sense_gets_a_warning_before_any_work(settings, message):
    with warnings.catch_warnings(action="error", category=RunWarning):
        for start in (OfflineEnv, rollout):
            with pytest.raises(RunWarning, match=message):
                start(**settings)


@pytest.mark.parametrize("name", SCENARIOS)
def test_a_named_scenario_raises_no_doubt(name):
    assert [*warnings_about(Simulation(name, split="test"))] == []
    faded = load_scenario(name, rician_k=0, min_snr_db=-5)
    assert [*warnings_about(Simulation(faded, split="test"))] == []


def test_uavs_that_no_es_can_afford_get_a_warning():
    with pytest.warns(RunWarning, match="asks more than any ES bids"):
        assert rollout(energy_cost=0.02, episodes=1)[0]["contracts"] == 0


def test_deadlines_under_which_uniform_play_wins_get_a_warning():
    settings = {"human_users": 0, "machine_deadline": (0.5, 1), "episodes": 2}
    with pytest.warns(RunWarning, match="cannot be in time"):
        uniform, swap = (rollout(scheduler=name, **settings)[0] for name in ("uniform", "swap"))
    assert uniform["welfare"] > swap["welfare"]


def test_a_small_pool_that_takes_over_uses_no_more_than_its_seats():
    class Shrinking:
        def plan(self, market, seed):
            return Plan.of([(0, 0, 1 if market.earlier_plans else 8)])

    class ToTheUavs:
        def schedule(self, slot, seed):
            return Schedule(np.full(len(slot.tasks), 2))

    sizes = {"edge_servers": 1, "agent_pairs": 1, "uavs": 8, "uav_seats": 1, "uav_speed": 1e8}
    times = {"rounds": 2, "slots": 1, "slot_seconds": 2, "step_seconds": 1, "lead_seconds": 1e3}
    settings = {**sizes, **times, "machine_users": 0, "energy_cost": 0, "episodes": 1}
    assert rollout(Shrinking(), ToTheUavs(), **settings)[0]["seat_utilisation"] == approx(1)


class ByStep:
    def __init__(self, is_fair=False):
        self.is_fair, self.seen = is_fair, set()

    def tasks(self, drawn, moment, seed):
        self.seen.add((moment.split, moment.is_sample))
        step = moment.step + 100 * (self.is_fair and moment.is_sample)
        x, y = np.random.default_rng(step).uniform(0, 1000, (2, len(drawn.x)))
        return drawn._replace(x=x, y=y)


@pytest.mark.parametrize("split", ["train", "validation", "test"])
def test_a_workload_is_told_the_split_and_whether_it_is_sampled(split):
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", ".*samples")
        env = OfflineEnv(split=split, workload=(workload := ByStep(is_fair=True)))
    workload.seen.clear()
    env.reset(seed=0)
    assert workload.seen == {(split, False)}
    sample_rounds(env.market, 1, 0)
    assert workload.seen == {(split, False), (split, True)}


def test_samples_that_equal_what_comes_get_a_warning():
    with pytest.warns(RunWarning, match="samples equal what then comes, in .*x, y"):
        rollout(workload=ByStep(), episodes=1)
