"""The compiled model against its plain restatement, on seeded random instances."""

import math

import numpy as np
import pytest
from pytest import approx

from fusion_envs import InputError, OnlineBatch, Plan, Trace, load_scenario
from fusion_envs.core import streams
from fusion_envs.core.vector_math import exp_all, log_all
from fusion_envs.engine.stepping.simulation import ADMISSION, Simulation
from fusion_envs.model.step.equations import loads_of, payoff, potential
from fusion_envs.model.step.outcome import admit
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.draft import Draft
from helpers import restatement
from helpers.support import daily_loads, markets, play_rounds, played_rounds, slots


def admitted(slot, choices, key):
    profile = np.empty_like(choices)
    admit(slot.options, slot.providers, choices, key, profile)
    return profile


def test_the_generator_is_splitmix64():
    published = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [streams.uniform(1234567, n) for n in range(3)] == [(x >> 11) / 2**53 for x in published]


def test_vectorised_log_and_exp_equal_the_c_librarys():
    exponents = np.random.default_rng(0).uniform(-1, 1, 50_000) * np.geomspace(1e-9, 700, 50_000)
    powers, logarithms = exponents.copy(), np.exp(exponents)
    exp_all(powers), log_all(logarithms)
    np.testing.assert_allclose(powers, np.exp(exponents), rtol=1e-15)
    np.testing.assert_allclose(logarithms, np.log(np.exp(exponents)), rtol=1e-15)


def test_permutations_are_uniform():
    _, counts = np.unique(
        [streams.permutation(streams.fork(1, n), 3) for n in range(6000)],
        axis=0,
        return_counts=True,
    )
    assert counts == approx([1000] * 6, abs=110)


@pytest.mark.parametrize("name", ["default", "city"])
def test_options_are_the_three_nearest_sites_that_cover_the_user(name):
    for market, _, played, *_ in played_rounds(2, name):
        scenario, sites = market.scenario, market.sites
        for task, options in zip(*played[3][:2], strict=True):
            distance = np.hypot(sites["x"] - task["x"], sites["y"] - task["y"])
            near = [i for i in np.argsort(distance)[:3] if distance[i] <= scenario.coverage]
            providers = [2 * i + by_uav for i in near for by_uav in (0, 1)]
            assert near
            assert options["provider"].tolist() == [
                -1,
                *providers,
                *[-1] * (6 - len(providers)),
            ]
            for option, p in zip(options[1:], providers, strict=False):
                sending = restatement.uplink(scenario, task, sites[p // 2], p % 2)
                assert option["uplink"] == approx(sending)
                assert option["value"] == approx(
                    restatement.valuation(scenario, task, sending, 0, False)
                )


def test_most_links_have_10_to_25_decibels_and_uav_links_a_little_more():
    slot = slots(1, "large")[0]
    rates = slot.tasks["bits"][:, None] / slot.options["uplink"][:, 1:3] / 50e6
    decibels = 10 * np.log10(2**rates - 1)
    assert ((decibels > 10) & (decibels < 25)).mean() > 0.8
    assert 0 < np.diff(np.median(decibels, axis=0))[0] < 4


def test_users_gather_by_the_share_rule_and_spread_evenly_over_the_disc():
    scenario = load_scenario(
        sites=[(0, 0), (1000, 0), (2000, 0)], human_users=3000, sharpness=2, max_offset=0
    )
    trace = Trace(daily_loads(series=1).repeat(2, axis=1) * [1, -1])
    episodes = map(Simulation(scenario, trace, forecaster="oracle").episode, range(9))
    episode = next(e for e in episodes if np.ptp(e.expected[:, 0]) > 300)
    loads = trace.loads[episode._rows[0] + np.arange(10)][:, episode._series].T
    pull = (loads + 0.05) ** 2
    assert episode.expected == approx(3060 * pull / pull.sum(axis=0), rel=1e-5)
    assert episode.market.forecast == approx(episode.expected)
    tasks = next(play_rounds(episode, "none", "local")).slots[0].tasks
    cells = np.round(tasks["x"] / 1000).astype(int)
    assert np.bincount(cells, minlength=3) == approx(episode.expected[:, 0], abs=100)
    assert (np.hypot(tasks["x"] - 1000 * cells, tasks["y"]) < 100).mean() == approx(0.25, abs=0.03)


def test_admission_respects_coverage_and_seats_and_wastes_none():
    random = np.random.default_rng(0)
    for key, slot in enumerate(slots(10)):
        choices = random.integers(3, size=120)
        profile = admitted(slot, choices, key)
        assert restatement.is_feasible(slot, profile)
        assert ((profile == choices) | (profile == 0)).all()
        for j in np.flatnonzero(profile != choices):
            assert not restatement.is_feasible(
                slot, np.where(np.arange(120) == j, choices, profile)
            )


def test_a_deviation_changes_payoff_and_potential_alike():
    random, deviations = np.random.default_rng(1), 0
    for slot in slots(10):
        tasks, options, providers, _ = slot
        profile = admitted(slot, random.integers(7, size=120), 0)
        assert potential(*slot[:3], profile) == approx(restatement.potential(slot, profile))
        for j in random.choice(120, 5):
            others = np.where(np.arange(120) == j, 0, profile)
            loads = loads_of(tasks, options, providers, others)
            for action in np.flatnonzero(slot.mask[j])[1:]:
                p = options["provider"][j, action]
                change = restatement.potential(slot, np.where(np.arange(120) == j, action, profile))
                change -= restatement.potential(slot, others)
                assert payoff(tasks[j], options[j, action], providers[p], loads[p]) == approx(
                    change
                )
                deviations += 1
    assert deviations > 100


@pytest.mark.parametrize("scheduler", ["uniform", "pg-brd"])
def test_tallies_equal_the_restated_welfare(scheduler):
    for market, deployment, *steps in played_rounds(3, scheduler=scheduler):
        contracts = deployment.plan.contracts.tolist()
        assert deployment.tally["planned_welfare"] == approx(
            restatement.planned_welfare(market, contracts)
        )
        assert deployment.tally["fleet_cost"] == approx(restatement.fleet_cost(market, contracts))
        for slot, profile, tally in zip(*steps, strict=True):
            assert tally["online_welfare"] == approx(restatement.welfare(slot, profile))
            assert tally["net_utility"] == approx(
                restatement.realised_welfare(market.scenario, slot, profile)
            )


def test_w_is_the_realised_welfare_while_no_machine_is_late():
    tallies = played_rounds(1, machine_deadline=1000)[0].tallies
    assert tallies["net_utility"] == approx(tallies["online_welfare"])


def test_the_difference_reward_is_what_w_loses_if_the_user_stays_local():
    batch = OnlineBatch(1, reward="difference")
    batch.reset(seed=4)
    slot, key = batch.slot(), streams.fork(batch._driver.episodes[0].key(ADMISSION), 0)
    choices = np.ones(120, np.int64)
    rewards = batch.step(choices[None])[1][0]
    whole = restatement.welfare(slot, admitted(slot, choices, key))
    without = [
        restatement.welfare(slot, admitted(slot, choices - row, key))
        for row in np.eye(120, dtype=int)
    ]
    assert 100 * rewards == approx(whole - np.array(without), abs=1e-3)
    assert (rewards < 0).any()


def test_requests_follow_the_forecast_overload():
    for market in markets(10) + markets(5, "city"):
        for request, users, seats in zip(
            market.requests, market.forecast, market.sites["seats"], strict=True
        ):
            over = np.flatnonzero(users - seats >= 1)
            expected = (0, 0, 0, 0)
            if len(over):
                window = users[over[0] : over[-1] + 1] - seats
                expected = (
                    max(1, math.ceil(window.mean())),
                    over[0],
                    len(window),
                    120 + 60 * over[0],
                )
            assert request.tolist() == expected


def test_random_windows_ignore_where_the_overload_lies():
    assert all((m.requests["slots"] == 10).mean() > 0.5 for m in markets(3, "large"))
    requests = np.concatenate([m.requests for m in markets(20, "large", windows="random")])
    requests = requests[requests["demand"] > 0]
    assert set(requests["first"]) == set(range(10))
    assert (requests["first"] + requests["slots"] <= 10).all()


def test_travel_is_manhattan_or_given_or_perturbed():
    market, noisy = markets(1)[0], markets(1, travel_noise=0.2)[0]
    sites, pair = market.sites, market.fleet[2]
    assert market.travel[14] == approx(
        (abs(sites["x"] - pair["x"]) + abs(sites["y"] - pair["y"])) / 10
    )
    factors = noisy.travel[12:] / market.travel[12:]
    assert 0.8 <= factors.min() < 0.85
    assert 1.15 < factors.max() <= 1.2
    matrix = np.array([[0, 5, 9], [6, 0, 4], [8, 3, 0]])
    given = markets(1, "tiny", travel_times=matrix.tolist())[0]
    assert (given.travel == matrix[[0, 1, 2, *given.fleet["site"]]]).all()


@pytest.mark.parametrize("partial", [True, False])
def test_the_mask_and_the_plan_check_both_equal_the_restated_rules(partial):
    random = np.random.default_rng(2)
    for market in markets(
        3, "city", partial=partial, edge_servers=12, map_side=1500, price=(3, 12)
    ):
        draft = Draft(market)
        while not draft.done:
            for action in range(1, len(draft.mask)):
                longer = [*draft.contracts, (draft.turn, (action - 1) // 10, (action - 1) % 10 + 1)]
                assert draft.mask[action] == restatement.is_valid_plan(market, longer)
                if draft.mask[action]:
                    deploy(market, Plan.of(longer))
                else:
                    with pytest.raises(InputError, match="cannot leave"):
                        deploy(market, Plan.of(longer))
            draft.act(int(random.choice(np.flatnonzero(draft.mask))))


def test_vehicles_start_a_round_where_they_ended_the_last():
    episode = Simulation(load_scenario(rounds=2)).episode(0)
    first, second = play_rounds(episode, "off-aic2", "local")
    last_stops = {k: i for k, i, _ in first.deployment.plan.contracts.tolist()}
    assert last_stops
    for k in range(6):
        row = last_stops.get(k, 12 + k)
        assert second.market.travel[12 + k] == approx(first.market.travel[row])
    assert (second.market.fleet["uavs"] == first.market.fleet["uavs"]).all()
    assert (second.slots[0].tasks["bits"] != first.slots[0].tasks["bits"]).all()


def test_demand_drift_moves_forecast_and_truth_together():
    still, drifting = (
        Simulation(load_scenario(demand_drift=drift), forecaster="oracle").episode(0)
        for drift in (0, 0.3)
    )
    assert drifting.market.forecast == approx(drifting.expected)
    assert np.abs(drifting.expected - still.expected).mean() > 0.5


def test_a_layout_seed_pins_sites_and_fleet_but_not_demand():
    one, two = markets(2, layout_seed=7)
    assert (one.sites == two.sites).all()
    assert (one.fleet == two.fleet).all()
    assert (one.forecast != two.forecast).all()
