"""What a pool would earn from the users who find no seat, in rounds sampled from a forecast."""

from typing import NamedTuple

import numpy as np

from fusion_envs import Market, Plan, sample_rounds
from fusion_envs.core import Record, fork, kernel, permutation, record_type
from fusion_envs.model import LOAD, POOL, SERVER, actions_for, deploy, join, payoff, place_of

OFFER = record_type(
    user="i8 Numbered through all samples and slots",
    case="i8 Its sample and slot, numbered through",
    slot="i8",
    value="f8 S at the pool (money)",
    weight="f8 γ",
    computing="f8 r/γ: its computing time for each unit of y/f",
    urgency="f8 κ (money/s)",
    patience="f8 The computing time after which it loses no more (s)",
)


class Unmet(NamedTuple):
    """The users without a seat at any ES, as offers to the pools that could reach them."""

    offers: np.ndarray
    """Those to ES i run from `starts[i]` to `starts[i + 1]`, case by case."""
    starts: np.ndarray
    users: int
    weight: float
    """What a case counts for in a round's mean: over the samples, times the steps of a slot."""


def unmet_demand(market: Market, samples: int, seed: int) -> Unmet:
    rounds, servers = sample_rounds(market, samples, seed), deploy(market, Plan.of()).providers
    found = [_offers(r.tasks, r.options, servers, n, fork(seed, -1)) for n, r in enumerate(rounds)]
    offers, sites = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(sites, kind="stable")
    starts = np.searchsorted(sites[order], np.arange(len(market.sites) + 1))
    weight = market.scenario.steps_per_slot / samples
    return Unmet(offers[order], starts, samples * rounds[0].tasks.size, weight)


@kernel
def earnings(
    unmet: Unmet, i: int, window: Record, seats: int, speed: float, served: np.ndarray, take: bool
) -> float:
    """The net utility of a pool at ES i from those not yet `served`. With `take`, they then are."""
    offers, total, first = unmet.offers, 0.0, unmet.starts[i]
    chosen = np.empty(min(seats, unmet.starts[i + 1] - first), np.int64)
    while first < unmet.starts[i + 1]:
        count, weight, n = 0, 0.0, first
        is_open = window.first <= offers[first].slot < window.first + window.slots
        while n < unmet.starts[i + 1] and offers[n].case == offers[first].case:
            offer = offers[n]
            # As under PG-BRD, a user comes if the pool's crowding leaves it a gain.
            crowding = offer.weight * (weight + offer.weight / 2) / speed
            if is_open and count < seats and not served[offer.user] and offer.value > crowding:
                chosen[count], count, weight = n, count + 1, weight + offer.weight
            n += 1
        for c in range(count):
            offer = offers[chosen[c]]
            total += offer.value - offer.urgency * min(
                offer.computing * weight / speed, offer.patience
            )
            served[offer.user] |= take
        first = n
    return total * unmet.weight


@kernel
def _offers(
    tasks: np.ndarray, options: np.ndarray, servers: np.ndarray, sample: int, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """Users take their best free ES in a random order. Returns the others' offers and ESs."""
    (slots, users), count = tasks.shape, 0
    offers, sites = np.empty(3 * tasks.size, OFFER), np.empty(3 * tasks.size, np.int64)
    for t in range(slots):
        loads, case = np.zeros(servers.shape[1], LOAD), sample * slots + t
        for j in permutation(fork(key, case), users):
            task, best, most = tasks[t, j], -1, 0.0
            for action in actions_for(SERVER):
                option, p = options[t, j, action], options[t, j, action].provider
                if p >= 0 and loads[p].users < servers[t][p].seats:
                    value = payoff(task, option, servers[t, p], loads[p])
                    best, most = (p, value) if value > most else (best, most)
            if best >= 0:
                join(loads[best], task)
                continue
            for action in actions_for(POOL):
                option = options[t, j, action]
                if option.provider >= 0:
                    offer, sites[count] = offers[count], place_of(option.provider)
                    offer.user, offer.case, offer.slot = case * users + j, case, t
                    offer.value, offer.weight = option.value, task.weight
                    offer.urgency, offer.computing = task.urgency, task.cycles / task.weight
                    offer.patience = task.deadline - option.uplink if task.machine else np.inf
                    count += 1
    return offers[:count], sites[:count]
