"""UAVs that must sit out some rounds after they fly."""

import copy
import itertools
import json
import math

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pytest import approx

from fusion_agents import train
from fusion_baselines import Lookahead, MilpPlanner, Reserve, full_information_bound
from fusion_envs import (
    InputError,
    OfflineEnv,
    OnlineEnv,
    Plan,
    Scenario,
    Trace,
    load_planner,
    load_scenario,
    rollout,
    sample_rounds,
)
from fusion_envs.engine import Simulation, registered
from fusion_envs.model import mean_metrics
from fusion_train.audit import audit_market
from fusion_train.experiments import bounds
from helpers import restatement
from helpers.support import ROOT, daily_loads, finish, odd_on_purpose, play_rounds

SMALL = load_scenario(
    "day",
    human_users=20,
    machine_users=20,
    edge_servers=4,
    agent_pairs=2,
    uavs=(3, 4),
    server_seats=4,
    rounds=6,
)

# One ES of one seat, and one UAV of three that sits out a round. Only the UAV's service counts: a
# task there saves 10 s, less 1 s of upload and 1 s of computing for each task there, at 4 a second.
PAPER = Scenario(
    human_users=4, machine_users=0, sites=[(0, 0), (1000, 0)], edge_servers=2, agent_pairs=1,
    rounds=3, slots=1, recharge_rounds=1, coverage=1e-9, bandwidth=1e6, radio_power=0.5,
    human_bits=2e6, cycles_per_bit=5000, local_speed=1e9, time_value=4, energy_value=0,
    energy_cost=0, hardware_weight=0, uav_height=100, uav_path_loss=2,
    uav_gain_db=10 * math.log10(60_000), server_seats=1, uavs=1, uav_seats=3, uav_speed=1e10,
    price=1, site_series="own", base_load=1e-9, user_speed=0,
)  # fmt: skip


class FliesIn:
    def __init__(self, *rounds):
        self.rounds = rounds

    def plan(self, market, seed):
        flies = len(market.earlier_plans) in self.rounds and market.fleet["uavs"][0]
        return Plan.of([(0, 0, 1)] if flies else [])


@odd_on_purpose
@pytest.mark.filterwarnings("ignore:About the trace")
def test_the_best_plan_for_the_first_round_alone_loses_the_day():
    """Two of the four users are at the first ES, then all, then two again.

    Rounds 0 and 2 have one user to spare there, worth 4 · (10 - 1 - 1) = 32. Round 1 has three,
    worth 3 · 4 · (10 - 1 - 3) = 72. Flying at once, and again when ready, gains 64; waiting, 72.
    """
    trace = Trace(np.tile([[1, 1], [1, 0], [1, 1]], (80, 1)))
    simulation = Simulation(PAPER, trace, "test", "oracle")

    def is_the_case(seed):
        episode = simulation.episode(seed)
        if episode._rows[0] % 3:
            return False
        return (next(play_rounds(episode, "none", "local")).slots[0].tasks["x"] < 500).sum() == 2

    seed = next(filter(is_the_case, itertools.count()))

    def gain(planner):
        arguments = {"scenario": PAPER, "trace": trace, "forecaster": "oracle", "seed": seed}
        return rollout(planner, "swap", **arguments, episodes=1)[0]["gain"]

    plans = [(0,), (0, 1), (0, 1, 2), (1, 2)]
    assert [gain(FliesIn(*rounds)) for rounds in plans] == approx([32, 32, 64, 72])
    assert (gain("milp"), gain("reserve")) == approx((64, 72))


@pytest.mark.slow
@pytest.mark.parametrize("rest", [1, 3])
@pytest.mark.parametrize("planner", ["uniform", "no-st", "reserve"])
def test_uavs_are_conserved_and_none_flies_while_it_charges(planner, rest):
    for seed in range(3):
        rounds = list(
            play_rounds(
                Simulation(SMALL.replace(recharge_rounds=rest)).episode(seed), planner, "local"
            )
        )
        whole, flown = rounds[0].market.fleet["uavs"], [np.zeros(2, int)] * rest
        for market, deployment, *_ in rounds:
            assert np.array_equal(market.returning.T, flown[-rest:])
            assert np.array_equal(market.fleet["uavs"], whole - sum(flown[-rest:]))
            pairs, _, uavs = deployment.plan.contracts.T
            flown.append(np.bincount(pairs, uavs, 2))
            assert (sum(flown[-rest - 1 :]) <= whole).all()
        assert sum(flown).any()


@odd_on_purpose
@pytest.mark.filterwarnings("ignore:About the trace")
def test_a_charging_uav_cannot_be_contracted_and_still_counts_in_the_ask():
    class Stubborn:
        def plan(self, market, seed):
            return Plan.of([(0, 0, 1)])

    scenario, loads = PAPER.replace(upkeep=6, hardware_weight=1, price=9), np.tile([1, 0], (300, 1))
    with pytest.raises(InputError, match="does not have that many UAVs left"):
        rollout(Stubborn(), scenario=scenario, trace=loads, forecaster="oracle")
    rounds = play_rounds(
        Simulation(scenario, loads, "test", "oracle").episode(0), FliesIn(0), "local"
    )
    # Upkeep over three seats for half a slot.
    assert [(r.market.fleet["uavs"][0], r.market.asks[0]) for r in rounds] == [
        (1, 4),
        (0, 4),
        (1, 4),
    ]


def test_both_environments_agree_with_a_rollout_and_rewards_sum_to_the_gain():
    (direct,), offline, online = (
        rollout(scenario="day", episodes=1),
        OfflineEnv("day", split="test"),
        OnlineEnv("day", split="test"),
    )
    offline.reset(seed=0), online.reset(seed=0)
    steps = [offline.step(action) for _ in range(12) for action in offline.consult("off-aic2")]
    assert 1000 * sum(step[1] for step in steps) == approx(direct["gain"])
    assert direct["gain"] > 0
    assert all(offline.observation_space.contains(step[0]) for step in steps)
    while online.agents:
        infos = online.step(online.consult("pg-brd"))[4]
    assert infos["hu_0"]["metrics"]["welfare"] == approx(direct["welfare"])


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("changes", [{}, {"agent_pairs": 0}, {"slots": 10}])
def test_gymnasiums_checks_pass(changes):
    env = gymnasium.make("fusion/Offline-v0", scenario=SMALL.replace(**changes))
    check_env(env.unwrapped, skip_render_check=True)


def test_the_outlook_is_the_forecast_of_the_next_rounds():
    scenario = SMALL.replace(demand_drift=0.2)
    first, second, third, *_ = play_rounds(
        Simulation(scenario, forecaster="oracle").episode(0), "none", "local"
    )
    assert first.market.outlook == approx(
        np.hstack([second.market.forecast, third.market.forecast[:, :2]])
    )
    assert copy.deepcopy(first.market).outlook.flags.writeable is False
    assert len(first.market) == 10


@pytest.mark.parametrize("forecaster", ["pro-lnn", "seasonal", "oracle"])
def test_only_the_oracle_sees_a_change_to_the_future(forecaster):
    scenario, loads = SMALL.replace(max_offset=0), daily_loads()
    env = OfflineEnv(scenario, loads, "test", forecaster)
    before = finish(env, env.reset(seed=2))
    last_round = env._game.episode._rows[0]
    loads[last_round:] = daily_loads(seed=9)[last_round:]
    env = OfflineEnv(scenario, loads, "test", forecaster)
    after = finish(env, env.reset(seed=2))
    same = data_equivalence([step[0] for step in before], [step[0] for step in after], exact=True)
    assert same == (forecaster != "oracle")
    assert before[-1][4]["metrics"] != after[-1][4]["metrics"]


def busy_market():
    markets = (Simulation(SMALL).episode(seed).market for seed in itertools.count())
    return next(market for market in markets if np.count_nonzero(market.requests["demand"]) > 2)


@pytest.mark.slow
@pytest.mark.parametrize("ready", [(0, 0), (0, 3)])
def test_every_planner_the_audit_and_the_exact_models_run_without_ready_uavs(ready):
    market = busy_market()
    fleet = market.fleet.copy()
    fleet["uavs"] = ready
    market = market._replace(fleet=fleet, returning=np.array([[1, 2], [0, 0]]))
    for name in registered("planner"):
        planner = Lookahead(1, 1) if name == "lookahead" else load_planner(name)
        contracts = planner.plan(market, 0).contracts.tolist()
        assert name == "no-st" or restatement.is_valid_plan(market, contracts)
        assert all(k == 1 for k, _, _ in contracts)
        assert any(ready) or not contracts
    assert audit_market(load_planner("off-aic2"), market, 0).metrics["ir_violations"] == 0
    assert (MilpPlanner().solve(market).value > 0) == any(ready)
    _, tasks, options = sample_rounds(market, 1, 0)[0]
    assert full_information_bound(market, tasks, options, seconds=0.2).bound > 0


def test_sampled_rounds_have_as_many_absent_users_as_the_forecast():
    market = busy_market()
    present = [
        (r.options["provider"][..., 1] >= 0).sum(axis=1) for r in sample_rounds(market, 100, 0)
    ]
    assert np.mean(present, axis=0) == approx(market.forecast.sum(axis=0), abs=1)
    assert market.forecast.sum(axis=0).min() < 38


def test_reserve_gains_more_than_the_best_plans_of_each_round_and_holds_nothing_back_at_the_end():
    gains = [
        mean_metrics(rollout(p, scenario=SMALL, episodes=6))["gain"] for p in ("reserve", "milp")
    ]
    assert gains[0] > gains[1] > 0
    last = (market := busy_market())._replace(earlier_plans=(Plan.of(),) * 5)
    unhurried = market._replace(outlook=None, returning=None)
    assert np.array_equal(*(Reserve().plan(m, 0).contracts for m in (last, unhurried)))


@pytest.mark.slow
@pytest.mark.parametrize("algo", ["ppo", "dqn"])
@pytest.mark.long
def test_a_planner_learns_on_it_and_plays_any_scenario_as_stored_ones_play_it(algo, tmp_path):
    own = {"rollout_steps": 256} if algo == "ppo" else {"warm_up_steps": 200}
    settings = {"steps": 1500, "checkpoints": 2, "hidden": 16, "envs": 4, "batch_size": 64, **own}
    curve = train("offline", algo, tmp_path, scenario=SMALL, settings=settings)
    assert max(point["gain"] for point in curve) > max(curve[0]["gain"], 0)
    assert json.loads((tmp_path / "run.json").read_text())["scenario"]["recharge_rounds"] == 2
    assert rollout(tmp_path, episodes=1)[0]["contracts"] > 0
    stored = ROOT / f"tests/releases/1/stored/offline-{algo}"
    assert rollout(stored, scenario="day", episodes=1)[0]["contracts"] > 0


@pytest.mark.slow
def test_the_picture_shows_the_uavs_that_charge():
    counts = []
    for planner in ("none", "random"):
        env = OfflineEnv("day", render_mode="rgb_array")
        env.reset(seed=0)
        for action in (a for _ in range(6) for a in env.consult(planner)):
            env.step(action)
        counts.append((env.render() == (0xCC, 0x79, 0xA7)).all(axis=-1).sum())
    assert counts[1] > counts[0] + 300


def test_a_bound_is_the_same_when_only_its_last_round_was_solved_before():
    simulation = Simulation(SMALL.replace(user_speed=(1, 2)), None, "test", "oracle")
    plans, scored = [Plan.of()] * SMALL.rounds, {"welfare": 0, "online_welfare": 0, "fleet_cost": 0}
    bounds._solved.clear()
    fresh = bounds.gap_to_bound(simulation.episode(0), plans, "hindsight", 1, scored)
    del bounds._solved[list(bounds._solved)[2]]
    again = bounds.gap_to_bound(simulation.episode(0), plans, "hindsight", 1, scored)
    assert again["bound"] == fresh["bound"] > 0
