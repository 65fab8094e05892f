"""An HU and an MU at the foot of one ES with two seats, for three steps of 1 s, worked by hand.

      bits  cycles  local      κ  γ           upload  worth  energy saving
HU    1e6   2e9     2 s, 2 J   4  g = √16e9   0.25 s  8      0.5 · (2 - 0.125) = 0.9375
MU    2e6   4e9     4 s, 4 J   8  2g          0.5 s   80     0.5 · (4 - 0.25) = 1.875

The ES makes 4e9 cycles a second. A cycle costs 0.25e-9, a step in use 1, and a task's price is 0.5.

Step 0. The MU is admitted and computes alone for 0.5 s, which leaves it 2e9 cycles.
Step 1. The HU is admitted, and the shares are 1/3 and 2/3. The MU ends after 0.75 s. The HU
        computes for 0.75 s at 4e9/3, which leaves it 1e9 cycles.
Step 2. The HU is busy. The MU's third task is admitted, and all runs to its end: the HU takes
        0.75 s more, and the MU 0.5 + 1.5 s.
"""

import math

import numpy as np
import pytest
from pytest import approx

from fusion_baselines import hindsight_bound
from fusion_envs import OnlineEnv, Scenario
from helpers.support import odd_on_purpose

PAPER = Scenario(
    human_users=1, machine_users=1, edge_servers=1, agent_pairs=0, slots=1, sites=[(0, 0)],
    slot_seconds=3, step_seconds=1, coverage=1e-9, bandwidth=1e6, radio_power=0.5, human_bits=1e6,
    machine_bits=2e6, cycles_per_bit=2000, local_speed=1e9, local_power=1, time_value=4,
    energy_value=0.5, machine_reward=80, machine_deadline=10, human_target=1.8,
    server_height=10, server_path_loss=2, server_gain_db=10 * math.log10(3000),
    server_speed=4e9, server_seats=2, server_power=100, price=0.5, energy_cost=0.01,
    provider_upkeep=3,
)  # fmt: skip
ACTIONS = [(0, 1), (1, 1), (1, 1)]

pytestmark = odd_on_purpose


def play(actions=ACTIONS, scenario=PAPER, **arguments):
    env, steps = OnlineEnv(scenario, **arguments), []
    seen = env.reset(seed=0)[0]
    for pair in actions:
        slot, before = env.slot, seen
        seen, rewards, _, _, infos = env.step(dict(zip(env.agents, pair, strict=True)))
        steps.append((slot, before, [100 * reward for reward in rewards.values()]))
    return (*zip(*steps, strict=True), infos["mu_0"].get("metrics"), seen)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        ("own", [(0, 81.875 - 8 - 0.5), (8.9375 - 4 - 0.5, -6), (-3, 81.875 - 16 - 0.5)]),
        # S, less γ²/2f, computing, upkeep if the ES was idle, and the price. In step 1 the HU
        # loses 4 and costs the MU 2; in step 2 the MU loses 4 and costs the HU 2.
        ("marginal", [(0, 77.875 - 8 - 1 - 1 - 0.5), (7.9375 - 6 - 2 - 1, 0), (0, 77.875 - 15.5)]),
        ("team", [[71.875 / 2] * 2, [(4.9375 - 6 - 1.5) / 2] * 2, [(65.875 - 3 - 2) / 2] * 2]),
        # Each pays its share of the other's computing time, at the value S of that one's new task.
        (
            "difference",
            [
                (0, 73.875),
                (4.9375 - 77.875 * 0.75 / 3, -6 - 7.9375 * 0.75 * 2 / 3),
                (-3 - 77.875 * 1.5 / 3, 65.875 - 7.9375 * 0.75 * 2 / 3),
            ],
        ),
    ],
)
def test_rewards(reward, expected):
    assert np.array(play(reward=reward)[2]) == approx(np.array(expected), abs=1e-4)


def test_metrics():
    metrics = play()[3]
    # Eq. 17 at 1.75 s and 2 s, Eq. 15 at 1.75 s, 1e10 cycles and three steps in use.
    assert metrics["welfare"] == approx(67.875 + 65.875 + 1.9375 - 2.5 - 3)
    assert metrics["served_delay"] == approx((1.75 + 2 + 1.75) / 3)
    assert metrics["mean_delay"] == approx((5.5 + 2 + 2 + 4) / 6)
    shares = "human_served_ratio", "machine_served_ratio", "timely_ratio", "rejected_ratio"
    assert [metrics[name] for name in shares] == approx([1 / 3, 2 / 3, 4 / 6, 0])


def test_the_second_step_as_a_scheduler_and_an_agent_see_it():
    slots, observations, *_, final = play()
    assert slots[1].mask.tolist() == [[True, True] + [False] * 5, [True] + [False] * 6]
    assert slots[1].providers["seats"].tolist() == [1, 0]
    assert slots[1].options["value"][0, 1] == approx(7.9375 - 4 - 2)
    # One free seat and one held, 0.5 s of backlog, 2 s to go; the HU would take 1.75 s, and the
    # MU 0.5 + 2 s.
    hu, mu = observations[1].values()
    assert hu[9] == approx(0.175)
    assert hu[60:] == approx([1] + [0] * 6 + [0.1, 0.1, 0.1, 2 / 60, 0.5] + [0] * 25)
    assert mu[60:72] == approx([1, 1, 0, 0, 0.1, 0.8, 0.9, 0.1, 0.1, 0.1, 2 / 60, 1])
    assert [(row[5], row[61]) for row in final.values()] == [(1, 0), (1, 0)]


def test_a_machines_task_is_dropped_at_its_deadline_and_frees_its_seat():
    scenario = PAPER.replace(machine_deadline=1.25, server_seats=1)
    slots, _, rewards, metrics, _ = play([(0, 1), (1, 0), (0, 0)], scenario, reward="own")
    assert [slot.providers["seats"][0] for slot in slots] == [1, 0, 1]
    assert np.array(rewards)[:, 1] == approx([81.875 - 64 - 0.5, -16, 0], abs=1e-4)
    assert (metrics["served_delay"], metrics["timely_ratio"]) == approx((1.25, 0))


def test_the_holder_of_the_only_seat_pays_for_the_idle_user_whom_it_keeps_out():
    rewards = play([(0, 1), (0, 0)], PAPER.replace(server_seats=1), reward="difference")[2]
    # Alone the HU would take one step. Behind the MU it would take two, and be worth 6 less.
    assert np.array(rewards)[:, 1] == approx([73.875 - 7.9375, -4 - 1.9375 / 2], abs=1e-4)


def test_the_bound_gives_each_user_its_best_tasks_as_if_it_were_alone():
    # The HU can have three of 0.75 s, and the MU two of 1.5 s.
    expected = 3 * (8.9375 - 3 - 0.5) + 2 * (81.875 - 12 - 1)
    assert hindsight_bound(scenario=PAPER, episodes=1) == approx([expected])
