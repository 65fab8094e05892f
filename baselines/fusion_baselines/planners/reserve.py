"""A planner that looks ahead, by charging each UAV for the rounds that it must then sit out."""

from dataclasses import dataclass

import numpy as np

from fusion_baselines.exact.program import Program
from fusion_baselines.planners.insertion import insert_stops
from fusion_baselines.planners.off_aic2 import sealed_bids
from fusion_baselines.planners.unmet import Unmet, unmet_demand
from fusion_envs import Market, Plan
from fusion_envs.core import fork, frozen, whole_number
from fusion_envs.model import checked_market, checked_prospects, requests_for

CYCLES = 3
"""How far the program reaches, in flights with their rests. Less misses what a late one costs."""


@dataclass(frozen=True)
class Reserve:
    """Rolling-horizon planning, on the users whom the ESs cannot seat.

    For this round and each that the outlook reaches, it finds what plans of every size would
    gain. A linear program shares the fleet's seats among the remaining rounds, and the price of a
    seat there is the charge. Routes then collect what is worth more than the charge.

    Args:
        samples: Rounds drawn from each forecast.
        tries: Plans built, of which the best wins.
    """

    samples: int = 16
    tries: int = 6

    def __post_init__(self) -> None:
        whole_number("samples", self.samples, 1)
        whole_number("tries", self.tries, 1)

    def plan(self, market: Market, seed: int) -> Plan:
        outlook, returning = checked_prospects(market)
        market = checked_market(market)
        if not (market.fleet["uavs"].any() and market.requests["demand"].any()):
            return Plan.of(reports=sealed_bids(market))
        unmet = unmet_demand(market, self.samples, seed)
        charges = (
            self._seat_price(market, unmet, outlook, returning, seed) * market.fleet["uav_seats"]
        )
        plans = [
            insert_stops(market.arrays, unmet, charges, 0.3 * (n > 0), fork(seed, n))
            for n in range(self.tries)
        ]
        return Plan(max(plans, key=lambda plan: plan[1])[0], sealed_bids(market))

    def _seat_price(
        self, market: Market, unmet: Unmet, outlook: np.ndarray, returning: np.ndarray, seed: int
    ) -> float:
        scenario, fleet = market.scenario, market.fleet
        rest = returning.shape[1]
        rounds = min(scenario.rounds - len(market.earlier_plans), CYCLES * (rest + 1))
        if rest == 0 or rounds <= 1:
            return 0.0
        seats = np.cumsum(fleet["uav_seats"] @ np.column_stack([fleet["uavs"], returning]))
        whole = fleet.copy()
        whole["uavs"] += returning.sum(axis=1)
        choices = [_choices(market, unmet)]
        for first in range(0, outlook.shape[1], scenario.slots)[: rounds - 1]:
            slots = np.arange(first, first + scenario.slots).clip(max=outlook.shape[1] - 1)
            forecast = frozen(outlook[:, slots].copy())
            requests = requests_for(market, forecast)
            later = market._replace(fleet=frozen(whole), forecast=forecast, requests=requests)
            choices.append(
                _choices(later, unmet_demand(later, self.samples, fork(seed, -2 - first)))
            )
        return _shadow_price(choices, seats, rounds)


def _choices(market: Market, unmet: Unmet) -> list[tuple[float, float]]:
    """The seats and gain of a round's plans, from no charge up to one at which nothing flies."""
    choices: list[tuple[float, float]] = []
    price, rise, uav_seats = 0.0, 0.0, market.fleet["uav_seats"]
    while not choices or choices[-1][0]:
        contracts, net = insert_stops(market.arrays, unmet, price * uav_seats, 0.0, 0)
        seats = contracts[:, 2] @ uav_seats[contracts[:, 0]]
        choices.append((seats, net + price * seats))
        rise = rise or net / max(seats, 1) / 4
        price += rise
    return choices


def _shadow_price(
    choices: list[list[tuple[float, float]]], seats: np.ndarray, rounds: int
) -> float:
    """What later rounds lose by a seat that flies now. `seats[n]` are ready by round n at most."""
    program, rest = Program(), len(seats) - 1
    flown: list[dict[int, float]] = []
    for n in range(rounds):
        # Of a round beyond the outlook, nothing is known but that it may be like any of these.
        likes = choices[n : n + 1] or choices
        flown.append({})
        for plans in likes:
            shares = {program.variable(gain): size for size, gain in plans}
            program.at_most(dict.fromkeys(shares, 1.0), 1 / len(likes))
            flown[n] |= shares
    for n in range(rounds):
        resting = {
            share: size for own in flown[max(0, n - rest) : n + 1] for share, size in own.items()
        }
        program.at_most(resting, seats[min(n, rest)])
    return float(program.shadow_prices()[-rounds:][1 : rest + 1].sum())
