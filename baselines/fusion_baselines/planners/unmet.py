"""What a pool would earn from the users who find no seat, in rounds sampled from a forecast."""

from typing import NamedTuple

import numpy as np

from fusion_envs import Market, Plan, sample_rounds
from fusion_envs.core import Record, fork, kernel, permutation, record_type
from fusion_envs.model import (
    LOAD,
    POOL,
    SERVER,
    actions_for,
    deploy,
    join,
    patience,
    payoff,
    place_of,
    waiting_loss,
)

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
    """The offers to ES i run from `starts[i]` to `starts[i + 1]`, case by case."""
    starts: np.ndarray
    users: int
    """The number of users in all cases together. A case is one slot of one sample."""
    weight: float
    """What a case counts for in a round's mean: the steps of a slot, divided by the samples."""


def unmet_demand(market: Market, samples: int, seed: int) -> Unmet:
    """Sample rounds from the forecast, and collect the users whom the ESs alone cannot seat."""
    rounds = sample_rounds(market, samples, seed)
    servers = deploy(market, Plan.of()).providers
    found = [
        _offers(sampled.tasks, sampled.options, servers, sample, fork(seed, -1))
        for sample, sampled in enumerate(rounds)
    ]
    offers, sites = (np.concatenate(parts) for parts in zip(*found, strict=True))
    order = np.argsort(sites, kind="stable")
    return Unmet(
        offers=offers[order],
        starts=np.searchsorted(sites[order], np.arange(len(market.sites) + 1)),
        users=samples * rounds[0].tasks.size,
        weight=market.scenario.steps_per_slot / samples,
    )


@kernel
def earnings(
    unmet: Unmet, i: int, window: Record, seats: int, speed: float, served: np.ndarray, take: bool
) -> float:
    """The net utility of a pool at ES i, from the users who are not yet `served`.

    With `take`, the users that the pool seats are marked as served.
    """
    offers = unmet.offers
    first, end = unmet.starts[i], unmet.starts[i + 1]
    seated = np.empty(min(seats, end - first), np.int64)
    total = 0.0
    while first < end:
        # Seat the users of one case. As under PG-BRD, a user comes if crowding leaves it a gain.
        is_open = window.first <= offers[first].slot < window.first + window.slots
        count = 0
        weight = 0.0
        n = first
        while n < end and offers[n].case == offers[first].case:
            offer = offers[n]
            crowding = offer.weight * (weight + offer.weight / 2) / speed
            if is_open and count < seats and not served[offer.user] and offer.value > crowding:
                seated[count] = n
                count += 1
                weight += offer.weight
            n += 1
        first = n

        # Their computing times are known only once all are seated.
        for seat in range(count):
            offer = offers[seated[seat]]
            seconds = offer.computing * weight / speed
            total += offer.value - waiting_loss(offer, seconds, offer.patience)
            if take:
                served[offer.user] = True
    return total * unmet.weight


@kernel
def _offers(
    tasks: np.ndarray, options: np.ndarray, servers: np.ndarray, sample: int, key: int
) -> tuple[np.ndarray, np.ndarray]:
    """The offers of one sample's unseated users, and the ES of each offer.

    Users take their best free ES in a random order. Whoever finds none makes an offer to each pool
    that could reach it.
    """
    slots, users = tasks.shape
    offers = np.empty(3 * tasks.size, OFFER)
    sites = np.empty(3 * tasks.size, np.int64)
    count = 0
    for t in range(slots):
        case = sample * slots + t
        loads = np.zeros(servers.shape[1], LOAD)
        for j in permutation(fork(key, case), users):
            task = tasks[t, j]
            best_server = -1
            best_payoff = 0.0
            for action in actions_for(SERVER):
                option = options[t, j, action]
                p = option.provider
                if p >= 0 and loads[p].users < servers[t][p].seats:
                    value = payoff(task, option, servers[t, p], loads[p])
                    if value > best_payoff:
                        best_server, best_payoff = p, value
            if best_server >= 0:
                join(loads[best_server], task)
                continue

            for action in actions_for(POOL):
                option = options[t, j, action]
                if option.provider >= 0:
                    sites[count] = place_of(option.provider)
                    offer = offers[count]
                    offer.user = case * users + j
                    offer.case = case
                    offer.slot = t
                    offer.value = option.value
                    offer.weight = task.weight
                    offer.urgency = task.urgency
                    offer.computing = task.cycles / task.weight
                    offer.patience = patience(task, option.uplink)
                    count += 1
    return offers[:count], sites[:count]
