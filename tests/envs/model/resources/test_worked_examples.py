"""Small cases that can be worked on paper, and two results from outside.

In `PAPER` a device computes 1 gigacycle a second at 2 W, and an ES 4. A lone sender uploads
2 Mbit/s at 1 W. A second of latency and a joule each cost 1, and a drop after 8 s costs 20.
"""

import numpy as np
import pytest
from pytest import approx

from fusion_envs import ResourcesBatch, rollout
from helpers.resources_worlds import (
    PAPER,
    Arrival,
    OutcomeRecorder,
    ScriptedWorkload,
    SteadyChannel,
)
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose


def play(arrivals, power=1.0, frequency=1.0, reward="own", closing_step=np.inf, seed=0, **settings):
    """The metrics, and the (steps, users) rewards in money. A level may be one for each user."""
    models = {"workload": ScriptedWorkload(arrivals), "channel": SteadyChannel(closing_step)}
    batch = ResourcesBatch(1, PAPER.replace(**models, **settings), reward=reward, actions="hybrid")
    batch.reset(seed=seed)
    money = []
    for step in range(batch.episode_steps):
        providers = np.zeros((1, 2), int)
        levels = np.ones((1, 2, 3))
        levels[..., 1] = power
        levels[..., 2] = frequency
        for arrival in arrivals:
            if arrival.step == step:
                providers[0, arrival.user] = arrival.action
                levels[0, arrival.user, 0] = arrival.share
        _, rewards, _, _, info = batch.step({"provider": providers, "levels": levels})
        money.append(100 * rewards[0])
    metrics = {name: values.item() for name, values in info["metrics"].items()}
    return metrics, np.array(money)


def latencies(arrivals, **arguments):
    """Of each task, in the order of arrival."""
    recorder = OutcomeRecorder()
    play(arrivals, reward=recorder, **arguments)
    ended = np.concatenate([outcome.devices.ended[0] for outcome in recorder.outcomes])
    return np.sort(ended, order=["step", "user"])["age"].tolist()


def test_a_local_task_is_paid_for_as_it_runs():
    _, money = play([Arrival(step=0, megabits=1, gigacycles=2.5)])
    assert money[:4, 0] == approx([-3, -3, -1.5, 0])


def test_half_the_frequency_takes_twice_the_time_and_a_quarter_of_the_energy():
    metrics, _ = play([Arrival(step=0, megabits=1, gigacycles=2)], frequency=0.5)
    assert metrics["mean_delay"] == approx(4)
    assert metrics["energy"] == approx(1)
    assert metrics["cost"] == approx(5)


def test_the_processor_starts_its_next_task_in_the_middle_of_a_step():
    arrivals = [Arrival(0, megabits=1, gigacycles=1.5), Arrival(1, megabits=1, gigacycles=0.25)]
    assert latencies(arrivals) == approx([1.5, 0.75])


def test_an_offloaded_task_is_uploaded_and_then_computed():
    metrics, _ = play([Arrival(0, megabits=3, gigacycles=1, action=1)])
    assert metrics["mean_delay"] == approx(1.5 + 0.25)
    assert metrics["energy"] == approx(1.5)


def test_a_third_of_the_power_halves_the_rate():
    # The SNR falls from 3 to 1, and so the rate from 2 to 1 Mbit/s.
    metrics, _ = play([Arrival(0, megabits=3, gigacycles=1, action=1)], power=1 / 3)
    assert metrics["mean_delay"] == approx(3 + 0.25)
    assert metrics["energy"] == approx(1)


@pytest.mark.parametrize(("share", "latency"), [(0.25, 3), (0.75, 1.5 + 0.75)])
def test_a_split_task_ends_with_its_later_part(share, latency):
    arrival = Arrival(0, megabits=4, gigacycles=4, action=1, share=share)
    assert latencies([arrival]) == approx([latency])


def test_with_a_closed_action_all_is_local():
    metrics, _ = play([Arrival(0, megabits=1, gigacycles=3, action=2)])
    assert metrics["mean_delay"] == approx(3)
    assert metrics["served_ratio"] == 0


TWO_SENDERS = (
    Arrival(0, megabits=0.5, gigacycles=0.5, action=1, user=0),
    Arrival(0, megabits=2, gigacycles=1, action=1, user=1),
)


def test_a_band_is_split_for_the_whole_step():
    # User 1 sends 1 Mbit in the first step, though user 0 is done after half of it.
    assert latencies(TWO_SENDERS) == approx([0.5 + 0.125, 1.5 + 0.25])


def test_without_a_shared_band_each_sender_has_all_of_it():
    assert latencies(TWO_SENDERS, shared_band=False) == approx([0.25 + 0.125, 1 + 0.25])


def test_a_radio_at_no_power_takes_none_of_the_band():
    assert latencies(TWO_SENDERS, power=[0, 1]) == approx([8, 1 + 0.25])


SHARING_BOTH = (
    Arrival(0, megabits=0.25, gigacycles=0.5, action=1, user=0),
    Arrival(0, megabits=0.75, gigacycles=2.5, action=1, user=1),
)


def test_a_provider_is_split_among_the_parts_that_it_holds_at_any_time_in_the_step():
    # Each has 2 GHz in the first step. The second part then has 2 gigacycles left, and 4 GHz.
    assert latencies(SHARING_BOTH) == approx([0.25 + 0.25, 1 + 0.5])


def test_the_toll_charges_half_of_each_second_that_two_users_share():
    _, own = play(SHARING_BOTH)
    _, tolled = play(SHARING_BOTH, reward="toll")
    shared_seconds = np.array([0.25 + 0.25, 0.75 + 0.25])
    assert (own - tolled).sum(axis=0) == approx(1.5 * shared_seconds / 2)


def test_a_provider_pays_for_its_energy_and_for_each_step_in_use():
    arrivals = [Arrival(0, megabits=1, gigacycles=4, action=1)]
    metrics, _ = play(arrivals, energy_cost=0.01, server_power=300, provider_upkeep=10)
    of_the_user = 1.5 + 0.5
    assert metrics["cost"] == approx(of_the_user + 0.01 * 300 + 10 * 2 / 20)


@pytest.mark.parametrize(("action", "latency"), [(1, 0.5 + 0.25 + 0.2), (3, 1 + 0.25 + 0.1)])
def test_the_radio_goes_on_within_a_step_only_to_the_same_provider(action, latency):
    first = Arrival(0, megabits=3, gigacycles=0.4, action=1)
    second = Arrival(1, megabits=0.5, gigacycles=0.4, action=action)
    assert latencies([first, second])[1] == approx(latency)


def test_the_radio_passes_over_a_task_that_is_dropped_before_its_turn():
    arrivals = [
        Arrival(0, megabits=5, gigacycles=0.4, action=1),
        Arrival(1, megabits=1, gigacycles=0.4, action=3),
        Arrival(2, megabits=0.5, gigacycles=0.4, action=1),
    ]
    # Only an MU's tasks differ in their deadlines. With this seed the second is due first.
    machines = {"human_users": 0, "machine_users": 2, "machine_deadline": (1, 5)}
    first, second, third = latencies(arrivals, seed=49, **machines)
    assert first == approx(2.5 + 0.2)
    assert 1 + second < 2.5
    assert third == approx(0.5 + 0.25 + 0.2)


def test_a_part_whose_link_closes_returns_with_all_its_cycles_ahead_of_younger_tasks():
    stranded = Arrival(0, megabits=10, gigacycles=2, action=1)
    younger = Arrival(1, megabits=1, gigacycles=1.5)
    assert latencies([stranded, younger], closing_step=2) == approx([2 + 2, 1 + 2 + 0.5])


def test_a_provider_finishes_what_it_holds_when_the_link_closes():
    arrival = Arrival(0, megabits=1, gigacycles=12, action=1)
    assert latencies([arrival], closing_step=1) == approx([0.5 + 3])


def test_a_dropped_task_costs_its_deadline_its_energy_and_the_drop():
    metrics, _ = play([Arrival(0, megabits=1, gigacycles=50)], human_target=2.5)
    assert metrics["cost"] == approx(2.5 + 2 * 2.5 + 20)
    assert metrics["mean_delay"] == approx(2.5)
    assert metrics["dropped_ratio"] == 1


def test_the_next_task_starts_at_the_moment_of_a_drop():
    arrivals = [Arrival(0, megabits=1, gigacycles=50), Arrival(2, megabits=1, gigacycles=0.25)]
    assert latencies(arrivals, human_target=2.5) == approx([2.5, 0.75])


@pytest.mark.parametrize("step_seconds", [1, 0.1])
@pytest.mark.parametrize(("gigacycles", "dropped_ratio"), [(3, 0), (3.000001, 1)])
def test_a_task_that_ends_exactly_at_its_deadline_is_in_time(
    step_seconds, gigacycles, dropped_ratio
):
    arrivals = [Arrival(0, megabits=1, gigacycles=gigacycles)]
    metrics, _ = play(arrivals, human_target=3, step_seconds=step_seconds, slot_seconds=4)
    assert metrics["dropped_ratio"] == dropped_ratio


def test_the_last_task_that_can_arrive_is_due_at_the_very_end():
    arrivals = [Arrival(12, megabits=1, gigacycles=1), Arrival(13, megabits=1, gigacycles=2)]
    assert latencies(arrivals) == approx([1])


class WholeSeconds:
    """Rounds each task up to whole seconds on a device of `PAPER`."""

    def tasks(self, drawn, moment, seed):
        return drawn._replace(cycles=1e9 * np.ceil(drawn.bits / 1e6))


def test_with_far_deadlines_a_device_has_the_mean_wait_of_a_geo_g_1_queue():
    # A task takes S = 1, 2, 3 or 4 steps, and one arrives in a step with the chance p. The mean
    # wait is p·E[S(S - 1)] / 2(1 - p·E[S]). With Poisson arrivals it would be 1.5 times that.
    wait = 0.25 * 5 / (2 * (1 - 0.25 * 2.5))
    (metrics,) = rollout(
        allocator="local",
        scenario=PAPER,
        episodes=1,
        human_users=300,
        arrival=0.25,
        human_bits=(1e3, 4e6),
        human_target=100,
        slot_seconds=1100,
        workload=WholeSeconds(),
    )
    assert metrics["dropped_ratio"] == 0
    assert metrics["mean_delay"] - 2.5 == approx(wait, rel=0.05)


def test_devices_alone_drop_46_percent_in_the_world_of_tang_and_wong():
    episodes = rollout(
        allocator="local",
        scenario=PAPER,
        episodes=10,
        human_users=50,
        decisions=[],
        local_speed=2.5e9,
        arrival=0.3,
        human_bits=(2e6, 5e6),
        cycles_per_bit=297,
        human_target=1,
        step_seconds=0.1,
        slot_seconds=10.9,  # Tasks arrive in 100 steps, and the last is due nine steps later.
    )
    assert np.mean([metrics["dropped_ratio"] for metrics in episodes]) == approx(0.46, abs=0.02)
