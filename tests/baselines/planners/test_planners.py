from functools import cache
from itertools import combinations

import numpy as np
import pytest
from pytest import approx

from fusion_baselines import Lookahead, MilpPlanner, OffAic2, PostedPrice, full_information_bound
from fusion_baselines.planners.eaco_vrp import Colony
from fusion_baselines.planners.off_aic2 import admitted, route_in_turn, with_report, within_band
from fusion_envs import Plan, Prices, load_planner, load_scenario, rollout
from fusion_envs.engine import Simulation
from fusion_envs.model import mean_metrics
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.settlement import settle, utilities
from fusion_train.audit import audit_market, summarise
from fusion_train.experiments.bounds import gap_to_bound
from helpers import restatement
from helpers.support import markets, odd_on_purpose, played_rounds

QUICK = ["off-aic2", "none", "random", "uniform", "greedy", "random-rh", "posted-price"]


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.parametrize(
    "changes", [{}, {"partial": False}, {"windows": "random", "price": (2, 9)}]
)
def test_no_plan_breaks_a_rule_and_prices_lie_in_the_band(name, changes):
    planner = load_planner(name)
    for seed, market in enumerate(markets(8, **changes) + markets(4, "city", **changes)):
        plan = planner.plan(market, seed)
        assert restatement.is_valid_plan(market, plan.contracts.tolist())
        prices, (pairs, sites, _) = settle(planner, market, plan, seed), plan.contracts.T
        assert (
            np.diff(
                [market.asks[pairs], prices.rewards, prices.payments, market.bids[sites]], axis=0
            )
            >= 0
        ).all()
        total = sum(map(np.sum, utilities(market, plan, prices)))
        assert total == approx(restatement.planned_welfare(market, plan.contracts.tolist()))


@pytest.mark.parametrize("name", [*QUICK, "no-st", "eaco-static", "milp", "lookahead"])
@pytest.mark.parametrize("changes", [{"agent_pairs": 0}, {"server_seats": 50}])
@odd_on_purpose
def test_an_empty_market_gets_no_contract(name, changes):
    metrics = rollout(name, scenario=load_scenario("tiny", rounds=2, **changes), episodes=1)[0]
    assert (metrics["contracts"], metrics["gain"]) == (0, 0)


@pytest.mark.parametrize("partial", [True, False])
def test_pivotal_ranks_equal_a_search_over_all_pairs(partial):
    cuts = set()
    for market in markets(30, partial=partial, price=(3, 12), agent_pairs=4):
        buyers = [i for i in np.argsort(-market.bids) if market.requests["demand"][i]]
        sellers, supply = np.argsort(market.asks), market.fleet["uavs"] * market.fleet["uav_seats"]
        demand = market.requests["demand"].clip(max=supply.max() if partial else 10**6)
        fitting = [
            (i, slack, k)
            for i in range(1, len(buyers) + 1)
            for k in range(1, 5)
            if (slack := supply[sellers[:k]].sum() - demand[buyers[:i]].sum()) >= 0
            and market.bids[buyers[i - 1]] >= market.asks[sellers[k - 1]]
        ]
        i, _, k = max(fitting, default=(0, 0, 0))
        found = admitted(market.arrays)
        assert (found[0].tolist(), found[1].tolist()) == (buyers[:i], sellers[:k].tolist())
        assert found[2:] == ([*market.bids[buyers], 0][i], [*market.asks[sellers], 12][k])
        cuts.add((i < len(buyers), k < 4))
    assert len(cuts) > 1


def test_critical_prices_are_the_last_reports_that_still_win():
    for seed, market in enumerate(markets(4, settlement="critical", price_tolerance=1e-4)):
        plan, (buyers, sellers, next_bid, next_ask) = (
            OffAic2().plan(market, seed),
            admitted(market.arrays),
        )

        def winners(column, market=market, seed=seed, ranks=(buyers, sellers), **reports):
            return route_in_turn(market.arrays._replace(**reports), *ranks, Colony(), seed, -1)[
                :, column
            ]

        for (k, i, _), payment, reward in zip(
            plan.contracts, *OffAic2().settle(market, plan, seed), strict=True
        ):
            assert i in winners(1, bids=with_report(market.bids, i, payment))
            assert k in winners(0, asks=with_report(market.asks, k, reward))
            assert payment - next_bid <= 1e-4 or i not in winners(
                1, bids=with_report(market.bids, i, payment - 1e-4)
            )
            assert next_ask - reward <= 1e-4 or k not in winners(
                0, asks=with_report(market.asks, k, reward + 1e-4)
            )


def test_the_band_moves_only_crossed_prices():
    prices = Prices(np.array([9.0, 6.0, 6.0, 1.0]), np.array([7.0, 8.0, 30.0, 5.0]))
    banded = within_band(prices, np.full(4, 4.0), np.full(4, 10.0))
    assert np.array(banded).tolist() == [[9, 7, 10, 4], [7, 7, 10, 4]]


def test_no_st_ignores_the_map_and_so_arrives_late():
    market = markets(1, "city")[0]
    plan = load_planner("no-st").plan(market, 0)
    nearer = load_planner("no-st").plan(market._replace(travel=market.travel / 100), 0)
    assert np.array_equal(plan.contracts, nearer.contracts)
    assert (
        deploy(market, plan).stops["slots"] < market.requests["slots"][plan.contracts[:, 1]]
    ).any()


def test_static_routes_repeat_what_is_still_possible_of_the_first_round():
    market, later = markets(2, layout_seed=1)
    first = load_planner("eaco-static").plan(market, 0)
    again = load_planner("eaco-static").plan(later._replace(earlier_plans=(first,)), 0)
    assert {*map(tuple, again.contracts)} < {*map(tuple, first.contracts)}
    assert len(again.contracts)


@pytest.mark.slow
@pytest.mark.parametrize("partial", [True, False])
def test_the_exact_planner_equals_brute_force(partial):
    for market in markets(6, "tiny", uavs=3, edge_servers=4, human_users=12, partial=partial):
        best = max(
            restatement.planned_welfare(market, plan) for plan in restatement.all_plans(market)
        )
        solution = MilpPlanner(gap=0).solve(market)
        contracts = solution.answer.contracts.tolist()
        assert solution.proven
        assert restatement.is_valid_plan(market, contracts)
        assert (restatement.planned_welfare(market, contracts), solution.bound) == approx(
            (best, best), abs=1e-4
        )
        for name in QUICK:
            contracts = load_planner(name).plan(market, 0).contracts.tolist()
            assert restatement.planned_welfare(market, contracts) <= solution.bound + 1e-6


def test_an_exact_plan_that_times_out_says_so_and_still_bounds():
    market = markets(1)[0]
    cut = MilpPlanner(seconds=0).solve(market)
    assert not cut.proven
    assert not cut.answer.converged
    assert (
        deploy(market, OffAic2().plan(market, 0)).tally["planned_welfare"][0]
        <= cut.value
        < cut.bound
        < np.inf
    )


def best_with_foresight(market, slots):
    """Every route to any ES, and in each slot every choice of which arrived pools fly."""
    scenario, requests = market.scenario, np.zeros_like(market.requests)
    requests["demand"], requests["first"] = 1, scenario.slots - 1
    market = market._replace(requests=requests, asks=np.zeros_like(market.asks))

    @cache
    def slot_value(t, flying):
        providers, flight = deploy(market, Plan.of()).providers, 0.0
        for k, i, uavs in flying:
            pair = market.fleet[k]
            cycle_cost = scenario.energy_cost * pair["compute_power"] / pair["uav_speed"]
            providers[t, 2 * i + 1] = (
                uavs * pair["uav_seats"],
                uavs * pair["uav_speed"],
                0,
                cycle_cost,
                2,
                0,
            )
            flight += scenario.energy_cost * uavs * pair["flight_power"] * 60
        return restatement.best_welfare(slots[t]._replace(providers=providers[t])) - flight

    def value(plan):
        total, legs = -restatement.fleet_cost(market, plan), list(restatement.legs(market, plan))
        for t in range(scenario.slots):
            there = [leg[:3] for leg in legs if leg[4] <= scenario.lead_seconds + 60 * t]
            total += max(slot_value(t, some) for n in range(3) for some in combinations(there, n))
        return total

    return max(map(value, restatement.all_plans(market)))


@pytest.mark.slow
def test_the_full_information_bound_equals_brute_force():
    sizes = {"human_users": 2, "machine_users": 2, "edge_servers": 2, "server_seats": 1, "uavs": 2}
    sizes |= {"slots": 2, "upkeep": 1, "drive_power": 100, "lead_seconds": 40}
    with_contracts = 0
    for market, _, slots, *_ in played_rounds(6, "tiny", **sizes):
        best = best_with_foresight(market, slots)
        tasks, options, *_ = zip(*slots, strict=True)
        solution = full_information_bound(market, tasks, options, gap=1e-7)
        assert solution.proven
        assert (solution.value, solution.bound) == approx((best, best), abs=0.01)
        with_contracts += len(solution.answer.contracts) > 0
    assert with_contracts >= 2


def test_lookahead_beats_the_auction():
    scenario = load_scenario("city", agent_pairs=3)
    gains = [
        mean_metrics(rollout(p, scenario=scenario, episodes=3))["gain"]
        for p in (Lookahead(2, 1), "off-aic2")
    ]
    assert gains[0] > 1.3 * gains[1] > 0


def audit(planner, count, **changes):
    return summarise(
        [audit_market(planner, m, seed) for seed, m in enumerate(markets(count, **changes))]
    )


@pytest.mark.slow
def test_no_lie_pays_against_a_posted_price_even_where_it_turns_some_away():
    found = audit(PostedPrice(), 5, price=(1, 12), agent_pairs=3)
    assert (found["max_regret"], found["deficit_markets"], found["ir_violations"]) == (0, 0, 0)
    assert found["planned_welfare"] > 0 == found["losing_pair_ratio"]


@pytest.mark.slow
def test_the_audit_finds_the_auctions_regret_and_the_literal_rules_deficits():
    banded, literal = audit(OffAic2(), 2), audit(OffAic2(), 2, settlement="critical")
    assert (banded["deficit_markets"], banded["ir_violations"]) == (0, 0)
    assert banded["max_regret"] > 0
    assert literal["deficit_markets"] > 0


def test_the_audit_measures_a_mechanism_worked_by_hand():
    class PayAsBid:
        """One contract if the bid is at least 0.7 of the truth. The AP gets half its ask."""

        def plan(self, market, seed):
            return Plan.of([(0, 0, 1)] if market.bids[0] >= max(14, market.asks[0]) else [])

        def settle(self, market, plan, seed):
            return Prices(market.bids[:1], market.asks[:1] / 2)

    sizes = {"sites": [(0, 0)], "agent_pairs": 1, "uav_seats": 1, "price": 20}
    metrics, (server, _) = audit_market(PayAsBid(), markets(1, "tiny", **sizes)[0], 0)
    assert server.regret == approx(10 * (20 - 16))  # Ten tasks, and 0.8 is the best lie tried.
    assert (metrics["ir_violations"], metrics["losing_pairs"], metrics["deficit"]) == (1, 1, 0)


def test_the_full_information_bound_has_no_seats_at_a_server_that_is_down():
    def bound(**changes):
        simulation = Simulation(load_scenario("tiny", slots=2, **changes), forecaster="oracle")
        metrics = {"online_welfare": 0, "fleet_cost": 0}
        return gap_to_bound(simulation.episode(1), [Plan.of()], "full", 5, metrics)["bound"]

    assert bound(outage=1, agent_pairs=0) == approx(0)
    assert 0 < bound(outage=1) < bound()
