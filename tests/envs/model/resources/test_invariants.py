"""What holds in every episode with device queues, whatever the users do."""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx

from fusion_envs import (
    Devices,
    FlightEnv,
    ResourcesEnv,
    StepOutcome,
    load_allocator,
    rollout,
)
from helpers.resources_worlds import (
    FLYING,
    RULES,
    SMALL,
    OutcomeRecorder,
    random_steps,
    sampled_actions,
)
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

ROUGH = FLYING.replace(
    users=16, rounds=2, outage=0.3, spell_slots=1, min_snr_db=15, server_speed=(4e9, 9e9)
)
"""Links close often, and bands and providers are often full."""


class Step(NamedTuple):
    devices: Devices
    outcome: StepOutcome
    devices_after: Devices


@cache
def rough_steps():
    recorder = OutcomeRecorder()
    env = ResourcesEnv(ROUGH, reward=recorder)
    env.reset(seed=0)
    for j, agent in enumerate(env.agents):
        env.action_space(agent).seed(j)
    steps = []
    while env.agents:
        devices = env.devices
        env.step(sampled_actions(env))
        steps.append(Step(devices, recorder.outcomes[-1], env.devices))
    return steps


def cycles_of(queued):
    return queued["local_cycles"].sum() + queued["remote_cycles"].sum()


def test_each_cycle_is_computed_or_dropped_or_still_queued():
    for devices, outcome, after in rough_steps():
        present = cycles_of(devices.queued) + devices.tasks["cycles"][devices.has_task].sum()
        computed = outcome.devices.users["computed"].sum()
        computed += outcome.devices.providers["computed"].sum()
        dropped = cycles_of(outcome.devices.ended[0])
        assert computed + dropped + cycles_of(after.queued) == approx(present, rel=1e-12)


def test_each_bit_is_sent_or_dropped_or_still_queued():
    for devices, outcome, _ in rough_steps():
        shares = outcome.devices.allocation.share[0] * outcome.served[0]
        present = devices.queued["bits"].sum() + shares @ devices.tasks["bits"]
        users = outcome.devices.users
        dropped = outcome.devices.ended[0]["bits"].sum()
        assert users["sent"].sum() + dropped + users["bits"].sum() == approx(present, rel=1e-12)


def test_bits_leave_a_queue_between_steps_only_with_parts_that_return():
    returns = 0
    for _, outcome, after in rough_steps():
        for j, left in enumerate(outcome.devices.users["bits"][0]):
            if after.queues["bits"][j] != approx(left):
                returns += 1
                assert after.queued["returned"][after.queued["user"] == j].any()
    assert returns > 0


def test_a_device_computes_at_most_what_its_frequency_gives():
    loads = []
    for devices, outcome, _ in rough_steps():
        capacity = outcome.devices.allocation.frequency[0] * devices.queues["speed"]
        loads.extend(outcome.devices.users["computed"][0] / capacity)
    assert max(loads) == approx(1)


def test_a_provider_computes_at_most_what_its_speed_gives():
    loads = []
    for devices, outcome, _ in rough_steps():
        computed = outcome.devices.providers["computed"][0]
        loads.extend(computed[computed > 0] / devices.providers["speed"][computed > 0])
    assert max(loads) == approx(1)


def test_the_senders_to_a_provider_use_at_most_its_band():
    hertz = defaultdict(float)
    for devices, outcome, _ in rough_steps():
        for j, user in enumerate(outcome.devices.users[0]):
            if user["sent"] > 0:
                (link,) = devices.links[j][devices.links[j]["provider"] == user["target"]]
                snr = outcome.devices.allocation.power[0, j] * link["snr"]
                hertz[devices.step, user["target"]] += user["sent"] / np.log2(1 + snr)
    assert max(hertz.values()) == approx(ROUGH.bandwidth)


def test_every_task_that_arrives_ends_exactly_once():
    arrived = []
    ended = []
    for devices, outcome, _ in rough_steps():
        arrived += [(devices.step, j) for j in np.flatnonzero(devices.has_task)]
        ended += outcome.devices.ended[0][["step", "user"]].tolist()
    assert sorted(ended) == arrived


def test_no_task_arrives_whose_deadline_lies_after_the_end():
    ends = []
    for devices, _, _ in rough_steps():
        ends.extend(devices.step + devices.tasks["deadline"][devices.has_task])
    assert ROUGH.episode_steps - 1 < max(ends) <= ROUGH.episode_steps


def test_the_queues_sum_up_the_queued_tasks():
    for devices, _, _ in rough_steps():
        for j, own in enumerate(devices.queues):
            tasks = devices.queued[devices.queued["user"] == j]
            seconds_left = tasks["deadline"] - tasks["age"]
            for work, total, urgency, needed in (
                ("local_cycles", "cycles", "processor_urgency", "needed_speed"),
                ("bits", "bits", "radio_urgency", "needed_rate"),
            ):
                is_queued = tasks[work] > 0
                rates = tasks[work].cumsum() / seconds_left
                assert own[total] == approx(tasks[work].sum())
                assert own[urgency] == approx(tasks["urgency"][is_queued].sum())
                assert own[needed] == approx(rates[is_queued].max(initial=0))


def test_rivals_are_the_others_who_sent_to_the_provider_in_the_last_step():
    for _, outcome, after in rough_steps():
        targets = outcome.devices.users["target"][0]
        for j, links in enumerate(after.links):
            others = np.delete(targets, j).tolist()
            open_links = links[links["provider"] >= 0]
            expected = [others.count(provider) for provider in open_links["provider"]]
            assert open_links["rivals"].tolist() == expected


def money_and_metrics(scenario, reward):
    steps = list(random_steps(ResourcesEnv(scenario, reward=reward)))
    money = 100 * sum(sum(rewards.values()) for _, rewards, *_ in steps)
    return money, steps[-1][-1]["hu_0"]["metrics"]


def test_team_rewards_sum_to_the_welfare():
    money, metrics = money_and_metrics(ROUGH, "team")
    assert money == approx(metrics["welfare"], rel=1e-6)


def test_own_rewards_sum_to_minus_the_cost_of_the_users_alone():
    # `rough_steps` is the same episode, under the same actions.
    money, metrics = money_and_metrics(ROUGH, "own")
    ended = np.concatenate([step.outcome.devices.ended[0] for step in rough_steps()])
    cost = ended["urgency"] @ ended["age"] + metrics["energy"] + 20 * ended["dropped"].sum()
    assert money == approx(-cost, rel=1e-6)


class Spy:
    """Plays as an allocator, and keeps what it was shown."""

    def __init__(self, name):
        self.allocator = load_allocator(name)
        self.seen = []

    def allocate(self, devices, seed):
        self.seen.append(devices)
        return self.allocator.allocate(devices, seed)


def seen_by(name, scenario):
    spy = Spy(name)
    rollout(allocator=spy, scenario=scenario, episodes=1)
    return spy.seen


@pytest.mark.parametrize(("user_speed", "metres"), [(None, 0), (1.5, 1.5)])
def test_within_a_slot_users_move_only_at_their_speed(user_speed, metres):
    seen = seen_by("local", SMALL.replace(user_speed=user_speed, slots=1, slot_seconds=30))
    places = np.array([devices.tasks["x"] + 1j * devices.tasks["y"] for devices in seen])
    assert np.abs(np.diff(places, axis=0)).max() == approx(metres)


@pytest.mark.parametrize("name", RULES[1:])
def test_all_methods_meet_the_same_tasks_and_links(name):
    for devices, of_local in zip(seen_by(name, SMALL), seen_by("local", SMALL), strict=True):
        np.testing.assert_array_equal(devices.has_task, of_local.has_task)
        np.testing.assert_array_equal(devices.tasks, of_local.tasks)
        np.testing.assert_array_equal(devices.links["snr"], of_local.links["snr"])


def test_without_flight_no_uav_takes_part():
    for devices in seen_by("uniform", SMALL):
        assert not devices.mask[:, [2, 4, 6]].any()


def test_a_pilot_counts_every_user_with_or_without_a_task():
    env = FlightEnv(FLYING, arrival=0.05, server_seats=0)
    env.reset(seed=0)
    assert env.sky.cells["users"].sum() == FLYING.users
    assert env.sky.cells["unseated"].sum() == FLYING.users
    assert env.sky.unseated.all()


def test_seats_tell_a_pilot_how_many_users_an_es_is_meant_for():
    env = FlightEnv(FLYING, arrival=0.05, edge_servers=1, server_seats=3)
    env.reset(seed=0)
    assert env.sky.unseated.sum() == FLYING.users - 3


def test_seats_limit_nothing():
    one_seat = rollout(allocator="nearest", scenario=SMALL, episodes=1, server_seats=1)
    assert one_seat == rollout(allocator="nearest", scenario=SMALL, episodes=1, server_seats=99)


class StayHome:
    def steer(self, sky, seed):
        return np.tile([0.0, 0.0, 1.0], (len(sky.swarms), 1))


def test_the_gain_is_the_welfare_above_that_with_the_swarms_at_home():
    scenario = FLYING.replace(rounds=2)
    (flown,) = rollout(pilot="chase", scenario=scenario, episodes=1)
    (at_home,) = rollout(pilot=StayHome(), scenario=scenario, episodes=1)
    assert flown["uav_energy"] > 0
    assert flown["gain"] == approx(flown["welfare"] - at_home["welfare"])


def test_an_episode_may_be_longer_than_the_forecaster_sees():
    """No planner needs the whole round. No device computes a task within its deadline of 1 s."""
    settings = {"slots": 12, "slot_seconds": 1, "human_target": 1, "machine_deadline": 1}
    (played,) = rollout(allocator="local", scenario="resources", arrival=1, episodes=1, **settings)
    assert played["dropped_ratio"] == 1
    assert played["mean_delay"] == 1
