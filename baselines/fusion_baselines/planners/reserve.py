"""A planner that looks ahead, by charging each UAV for the rounds that it must then sit out."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fusion_baselines.exact.program import Program
from fusion_baselines.planners.insertion import insert_stops
from fusion_baselines.planners.off_aic2 import sealed_bids
from fusion_baselines.planners.unmet import Unmet, unmet_demand
from fusion_envs import Market, Plan
from fusion_envs.core import fork, frozen, whole_number
from fusion_envs.model import checked_market, checked_prospects, requests_for

CYCLES = 3
"""How far the linear program reaches, counted in flights with their rests.

A shorter reach would miss what a late flight costs.
"""
_NOISE = 0.3
"""Every try but the first scales the scores of stops at random, by up to this share."""


class _Choice(NamedTuple):
    """One plan for a round: the seats that it flies, and what it gains."""

    seats: float
    gain: float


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
        seat_price = self._seat_price(market, unmet, outlook, returning, seed)
        charges = seat_price * market.fleet["uav_seats"]
        found = []
        for n in range(self.tries):
            noise = _NOISE if n > 0 else 0.0
            found.append(insert_stops(market.arrays, unmet, charges, noise, fork(seed, n)))
        contracts, _ = max(found, key=lambda contracts_and_gain: contracts_and_gain[1])
        return Plan(contracts, sealed_bids(market))

    def _seat_price(
        self, market: Market, unmet: Unmet, outlook: np.ndarray, returning: np.ndarray, seed: int
    ) -> float:
        """The charge for a seat that flies in this round."""
        scenario, fleet = market.scenario, market.fleet
        rest_rounds = returning.shape[1]
        rounds_left = scenario.rounds - len(market.earlier_plans)
        rounds = min(rounds_left, CYCLES * (rest_rounds + 1))
        if rest_rounds == 0 or rounds <= 1:
            return 0.0
        ready_seats = np.cumsum(fleet["uav_seats"] @ np.column_stack([fleet["uavs"], returning]))
        whole_fleet = fleet.copy()
        whole_fleet["uavs"] += returning.sum(axis=1)

        choices = [_choices(market, unmet)]
        first_slots = range(0, outlook.shape[1], scenario.slots)
        for first in first_slots[: rounds - 1]:
            slots = np.arange(first, first + scenario.slots).clip(max=outlook.shape[1] - 1)
            forecast = frozen(outlook[:, slots].copy())
            requests = requests_for(market, forecast)
            later = market._replace(fleet=frozen(whole_fleet), forecast=forecast, requests=requests)
            later_unmet = unmet_demand(later, self.samples, fork(seed, -2 - first))
            choices.append(_choices(later, later_unmet))
        return _shadow_price(choices, ready_seats, rounds)


def _choices(market: Market, unmet: Unmet) -> list[_Choice]:
    """A round's plans at rising prices of a seat, from 0 up to a price at which nothing flies."""
    uav_seats = market.fleet["uav_seats"]
    choices = []
    price, rise = 0.0, 0.0
    while True:
        contracts, net = insert_stops(market.arrays, unmet, price * uav_seats, 0.0, 0)
        seats = contracts[:, 2] @ uav_seats[contracts[:, 0]]
        choices.append(_Choice(seats=seats, gain=net + price * seats))
        if seats == 0:
            return choices
        if rise == 0:  # The price rises by a quarter of what a seat gains in the first plan.
            rise = net / seats / 4
        price += rise


def _shadow_price(choices: list[list[_Choice]], ready_seats: np.ndarray, rounds: int) -> float:
    """What later rounds lose by a seat that flies now.

    Args:
        choices: The plans of each round that the outlook reaches.
        ready_seats: Entry n has the most seats that can be ready by round n.
    """
    program = Program()
    rest_rounds = len(ready_seats) - 1

    # A variable is the share of a round that follows one plan. `flown[n]` gives the seats of each.
    flown: list[dict[int, float]] = []
    for n in range(rounds):
        # A round beyond the outlook is taken to be an even mix of the known rounds.
        similar_rounds = [choices[n]] if n < len(choices) else choices
        flown.append({})
        for plans in similar_rounds:
            shares = {program.variable(plan.gain): plan.seats for plan in plans}
            program.at_most(dict.fromkeys(shares, 1.0), 1 / len(similar_rounds))
            flown[n] |= shares

    # In each round, the seats that fly or still rest cannot exceed those that can be ready.
    for n in range(rounds):
        in_use: dict[int, float] = {}
        for shares in flown[max(0, n - rest_rounds) : n + 1]:
            in_use |= shares
        program.at_most(in_use, ready_seats[min(n, rest_rounds)])

    seat_prices = program.shadow_prices()[-rounds:]
    return float(seat_prices[1 : rest_rounds + 1].sum())
