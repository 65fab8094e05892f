"""Two HUs and an MU at the foot of one ES, worked by hand.

      bits  cycles  local      κ  γ           uplink to the ES   to UAVs
HU    4e6   2e9     2 s, 2 J   4  g = √16e9   1 s (SNR 15)       2 s (SNR 3)
MU    8e6   4e9     4 s, 4 J   8  2g          2 s                4 s
"""

import math

import numpy as np
import pytest
from pytest import approx

from fusion_envs import OnlineEnv, Plan, Prices, Scenario
from fusion_envs.core.records import frozen
from fusion_envs.engine.stepping.simulation import Simulation
from fusion_envs.model.step.equations import potential, slot_welfare
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.settlement import settle, utilities
from helpers.support import odd_on_purpose

PAPER = Scenario(
    human_users=2, machine_users=1, edge_servers=1, agent_pairs=1, slots=1, sites=[(0, 0)],
    coverage=1e-9, bandwidth=1e6, radio_power=0.5, human_bits=4e6, machine_bits=8e6,
    cycles_per_bit=500, local_speed=1e9, local_power=1, time_value=4, energy_value=0.5,
    machine_reward=80, machine_deadline=10, human_target=1.75,
    server_height=10, server_path_loss=2, server_gain_db=10 * math.log10(3000),
    uav_height=100, uav_path_loss=2, uav_gain_db=10 * math.log10(60_000),
    server_speed=16e9, server_seats=3, server_power=200, price=0.5, energy_cost=0.01,
    uavs=3, uav_seats=1, uav_speed=8e9, uav_compute_power=30, drive_power=100, flight_power=1,
    upkeep=5, signal_power=10,
)  # fmt: skip
OVERLOADED = PAPER.replace(server_seats=1, slots=2, price=10)

pytestmark = odd_on_purpose


class Fixed:
    def __init__(self, *contracts):
        self.plan = lambda market, seed: Plan.of(contracts)


def play(actions, scenario=PAPER, planner="none", **arguments):
    env = OnlineEnv(scenario, planner=planner, **arguments)
    env.reset(seed=0)
    while env.agents:
        _, rewards, _, _, infos = env.step(dict(zip(env.agents, actions, strict=True)))
    return [100 * reward for reward in rewards.values()], infos["mu_0"]["metrics"]


def test_links_values_and_potential():
    env = OnlineEnv(PAPER, planner="none")
    observations, _ = env.reset(seed=0)
    tasks, options, providers, _ = env.slot
    assert options["uplink"][:, 1:3] == approx(np.array([[1, 2], [1, 2], [2, 4]]))
    # S = 4(2 - 1) + 0.5(2 - 0.5) for an HU, and 80(1 - 2/10) + 0.5(4 - 1) for the MU.
    assert options["value"][:, 1] == approx([4.75, 4.75, 65.5])
    # Congestion is (4g)² / 32e9 = 8, and Eq. 18 is 0.01 · 200 · 0.5 + 2 = 3.
    assert slot_welfare(tasks, options, providers, np.ones(3, int)) == approx(75 - 8 - 3)
    assert potential(tasks, options, providers, np.ones(3, int)) == approx(64 - 3 * 0.5)
    # Alone, the MU adds 65.5 - 2 - 2.5 and waits 2 + 0.25 s.
    task, server = [1, 0.04, 0.8, 1, 0.04, 0], [1, 0.61, 0.025, 0.225, 0.3, 0.016, 0.1, 0.5, 1 / 3]
    assert observations["mu_0"] == approx(task + server + [0] * 45)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        # All compute for 0.5 s: 4(2 - 1.5) + 0.75 - 0.5, and 80(1 - 2.5/10) + 1.5 - 0.5.
        ("own", [2.25, 2.25, 61]),
        # 4.75 - (16 - 9)/2 - 0.25 - 0.5, and 65.5 - (16 - 4)/2 - 0.5 - 0.5.
        ("marginal", [0.5, 0.5, 58.5]),
        ("difference", [1, 1, 59]),
        ("team", [64 / 3] * 3),
    ],
)
def test_rewards(reward, expected):
    assert play([1, 1, 1], reward=reward)[0] == approx(expected, abs=1e-5)


def test_metrics():
    # hu_1 stays local. y = 3g, so the other two compute for 0.375 s.
    assert play([1, 0, 1])[1] == approx(
        {
            "welfare": 3.25 + 62.5 - 2.75,
            "paper_welfare": 63,
            "online_welfare": 63,
            "planned_welfare": 0,
            "fleet_cost": 0,
            "contracts": 0,
            "served_ratio": 2 / 3,
            "human_served_ratio": 1 / 2,
            "machine_served_ratio": 1,
            "mean_delay": (1.375 + 2 + 2.375) / 3,
            "timely_ratio": 2 / 3,
            "served_delay": (1.375 + 2.375) / 2,
            "energy": 0.5 + 2 + 1,
            "seat_utilisation": 0,
            "rejected_ratio": 0,
            "doi": 4 * 8,
            "ecoi": 2 * 0.008 * (0.5 + 10),
            "uav_energy": 0,
            "fairness": 2**2 / (3 * 2),
            "forced_returns": 0,
            "timely_fairness": 2**2 / (3 * 2),
        }
    )


def test_a_late_machine_keeps_only_its_energy_saving():
    rewards, metrics = play([0, 0, 1], PAPER.replace(machine_deadline=2), reward="own")
    assert rewards[2] == approx(1.5 - 0.5)
    assert metrics["welfare"] == approx(1.5 - 2.5)
    assert metrics["online_welfare"] == approx(80 * (1 - 2.25 / 2) + 1.5 - 2.5)


def test_unit_weights_share_the_processor_equally_and_hide_congestion():
    _, metrics = play([1, 1, 1], PAPER.replace(weights="unit"))
    assert metrics["served_delay"] == approx((1.375 + 1.375 + 2.75) / 3)
    assert metrics["online_welfare"] == approx(75 - 3)


def test_a_full_server_turns_users_away_and_a_masked_action_runs_locally():
    _, metrics = play([1, 1, 6], OVERLOADED)
    assert (metrics["served_ratio"], metrics["rejected_ratio"]) == approx((1 / 3, 1 / 2))


def test_a_pool_has_the_summed_speed_of_its_uavs():
    _, metrics = play([0, 0, 2], OVERLOADED, Fixed((0, 0, 2)))
    # Each slot: 80(1 - 4.25/10) + 0.5(4 - 2), less 0.01 · 60 W · 0.25 s + 2. Flight 2.4, upkeep 5.
    assert metrics["welfare"] == approx(2 * (47 - 2.15) - 7.4)
    assert metrics["paper_welfare"] == approx(2 * (47 - 2.15) + 40 - 0.4 - 7.4)
    assert metrics["seat_utilisation"] == 0.5


def test_request_ask_and_equations_1_to_4():
    market = Simulation(OVERLOADED).episode(0).market
    assert market.requests.tolist() == [(2, 0, 2, 120.0)]
    # Three UAVs for one slot: flight 1.8 and upkeep 5. A mean task takes 10 J.
    assert market.asks == approx([6.8 / 3 + 0.1])

    market, plan = market._replace(travel=frozen(np.array([[0.0], [30.0]]))), Plan.of([(0, 0, 2)])
    servers, pairs, auctioneer = utilities(market, plan, Prices(np.array([9.0]), np.array([8.0])))
    assert (*servers, *pairs, auctioneer) == approx((4, 32 - 30 - 2.4 - 0.4 - 5, 4))
    assert deploy(market, plan).tally["planned_welfare"] == approx([2.2])
    assert settle(None, market, plan, 0).payments == approx([(10 + 6.8 / 3 + 0.1) / 2])


def test_late_uavs_serve_from_their_arrival():
    market = Simulation(OVERLOADED).episode(0).market
    market = market._replace(travel=frozen(np.array([[0.0], [121.0]])))
    deployment = deploy(market, Plan.of([(0, 0, 2)])._replace(allow_late=True))
    assert deployment.providers["seats"].tolist() == [[1, 0], [1, 2]]
    assert deployment.stops["tasks"].tolist() == [2]
