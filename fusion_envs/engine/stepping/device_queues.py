"""How users are served with device queues: each runs its own processor and radio.

This class stands where `Seats` does in the paper's game. The rules are in `model/resources/`.

Two kernels follow those rules, and each can stop between its *parts*. A plain step runs all parts
in one call. Code that is to run between two rules goes in a subclass's `_take_stock` or `_serve`.
"""

from typing import NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.records import Record, frozen, seal
from fusion_envs.engine.stepping.airspace import Airspace
from fusion_envs.engine.stepping.rounds import tally_for
from fusion_envs.engine.stepping.state import Arrays, Round
from fusion_envs.model.flight import book_flight
from fusion_envs.model.providers import ACTIONS, POOL, provider_at
from fusion_envs.model.resources.records import HOST, QUEUED, QUEUES, TRAFFIC, UPLINK, USAGE
from fusion_envs.model.resources.rules import (
    aim_radios,
    can_arrive,
    end_tasks,
    run_processors,
    run_providers,
    run_radios,
    split_tasks,
    take_back,
)
from fusion_envs.model.resources.stock import (
    describe_hosts,
    describe_queues,
    open_links,
    recall_links,
)
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step.slot import Drawn

# The parts of `take_stock` and of `serve`, in their order. They add up, as flags do.
LINK, LOOK = 1, 2
SPLIT, AIM, WORK, BOOK = 1, 2, 4, 8

Given = tuple[Arrays, int, int, np.ndarray, np.ndarray, np.ndarray, Arrays]
"""The first arguments of `take_stock`."""


class Stock(NamedTuple):
    """What the users meet in the open step: the arrays of `Devices`, with a row for each episode.

    Only the first `counts[e]` entries of `queued[e]` are tasks.
    """

    has_task: np.ndarray
    tasks: np.ndarray
    queues: np.ndarray
    links: np.ndarray
    providers: np.ndarray
    queued: np.ndarray
    counts: np.ndarray


class Aftermath(NamedTuple):
    """What became of the step played last. Each step makes new arrays, and none is changed."""

    usage: np.ndarray
    traffic: np.ndarray
    queued: np.ndarray
    counts: np.ndarray  # (episodes,) how many entries of `queued` are tasks.
    ended: np.ndarray
    ended_counts: np.ndarray
    net_utility: np.ndarray  # (episodes,) minus the users' and the providers' costs.
    links: np.ndarray  # Those of that step, from which the running means go on.

    @classmethod
    def blank(cls, links: np.ndarray, providers: int, room: int) -> "Aftermath":
        """Zeros, with room for so many tasks in each episode."""
        episodes, users, _actions = links.shape
        return cls(
            usage=np.zeros((episodes, users), USAGE),
            traffic=np.zeros((episodes, providers), TRAFFIC),
            queued=np.empty((episodes, room), QUEUED),
            counts=np.zeros(episodes, np.int64),
            ended=np.empty((episodes, room), QUEUED),
            ended_counts=np.zeros(episodes, np.int64),
            net_utility=np.zeros(episodes),
            links=links,
        )


class DeviceQueues(StaysFrozen):
    """The devices of a batch of episodes.

    Attributes:
        stock: There is none before the first `offer`.
        held: All that the last step leaves to the next.
        moves: With flight, the swarms' actions for the open step. They move when it is played.
    """

    stock: Stock
    moves: np.ndarray

    def __init__(self, scenario: Scenario, episodes: int, airspace: Airspace | None) -> None:
        self._airspace = airspace
        self._episode_steps = scenario.episode_steps
        self._step = 0
        no_links = np.zeros((episodes, scenario.users, ACTIONS), UPLINK)
        no_links["provider"] = -1
        self.held = Aftermath.blank(frozen(no_links), scenario.providers, room=0)
        self.held.usage["target"] = -1

    @property
    def net_utility(self) -> np.ndarray:
        return self.held.net_utility

    def go_on_from(self, held: Aftermath) -> None:
        self.held = held

    def offer(
        self,
        round_: Round,
        t: int,
        steps_left: int,
        drawn: Drawn,
        deployed: np.ndarray,
        swarms: np.ndarray,
    ) -> None:
        """Fill `stock` for step t. The arguments are those of `Seats.offer`."""
        tasks, arrivals, options = seal(*drawn)
        held = self.held
        stock = Stock(
            has_task=arrivals.copy(),
            tasks=tasks,
            queues=np.zeros(tasks.shape, QUEUES),
            links=np.empty(options.shape, UPLINK),
            providers=np.empty(held.traffic.shape, HOST),
            queued=np.empty((len(tasks), held.counts.max()), QUEUED),
            counts=held.counts.copy(),
        )
        self._step = self._episode_steps - steps_left
        given = round_[:], t, steps_left, options, deployed, swarms, held[:]
        self.stock = self._take_stock(round_, given, stock)
        seal(*self.stock)

    def play(
        self, round_: Round, t: int, is_last: bool, choices: np.ndarray, swarms: np.ndarray
    ) -> None:
        """Play the open step with an array of `CHOICE`. Every task is due by the episode's end."""
        stock = self.stock
        room = stock.queued.shape[1] + stock.tasks.shape[1]
        after = Aftermath.blank(stock.links, stock.providers.shape[1], room)
        self._serve(round_, t, choices, swarms, after)
        self.held = after

    def _take_stock(self, round_: Round, given: Given, stock: Stock) -> Stock:
        take_stock(*given, stock[:], LINK + LOOK)
        return stock

    def _serve(
        self, round_: Round, t: int, choices: np.ndarray, swarms: np.ndarray, after: Aftermath
    ) -> None:
        if self._airspace:  # The step's links are settled, so users feel this only in the next.
            self._airspace.fly(round_, t, self.moves)
        parts = SPLIT + AIM + WORK + BOOK
        serve(round_[:], t, self._step, self.stock[:], choices, swarms, after[:], parts)


@kernel
def take_stock(
    round_arrays: Arrays,
    t: int,
    steps_left: int,
    options: np.ndarray,
    deployed: np.ndarray,
    swarms: np.ndarray,
    held_arrays: Arrays,
    stock_arrays: Arrays,
    parts: int,
) -> None:
    """`LINK` finds the providers and the links to them. `LOOK` sums up what follows for users."""
    round_ = Round(*round_arrays)
    held = Aftermath(*held_arrays)
    stock = Stock(*stock_arrays)
    params = round_.parameters[0]
    slot = t // params.steps_per_slot
    for e in range(len(options)):
        tasks, links, hosts = stock.tasks[e], stock.links[e], stock.providers[e]
        queued = stock.queued[e, : stock.counts[e]]
        if parts & LINK:
            for n in range(len(queued)):
                queued[n] = held.queued[e, n]
            flying = swarms[e] if params.flight else swarms.ravel()  # Else it has no rows.
            providers = deployed[slot, e]
            describe_hosts(params, steps_left, providers, flying, held.traffic[e], queued, hosts)
            open_links(params, tasks, options[e], hosts, links)
        for j in range(len(tasks)):  # Rule 1 holds after each part.
            stock.has_task[e, j] &= can_arrive(params, tasks[j], steps_left)
        if parts & LOOK:
            recall_links(params, hosts, held.links[e], held.usage[e], links)
            take_back(links, queued)
            describe_queues(round_.devices[e], links, hosts, queued, stock.queues[e])


@kernel
def serve(
    round_arrays: Arrays,
    t: int,
    step: int,
    stock_arrays: Arrays,
    all_choices: np.ndarray,
    swarms: np.ndarray,
    after_arrays: Arrays,
    parts: int,
) -> None:
    """`SPLIT` is rule 3, `AIM` finds who sends to whom, and `WORK` is rules 4 to 8.

    `BOOK` adds what came of them to the tallies.
    """
    round_ = Round(*round_arrays)
    stock = Stock(*stock_arrays)
    after = Aftermath(*after_arrays)
    params = round_.parameters[0]
    for e, choices in enumerate(all_choices):
        tasks, has_task, links = stock.tasks[e], stock.has_task[e], stock.links[e]
        devices, hosts = round_.devices[e], stock.providers[e]
        usage, traffic = after.usage[e], after.traffic[e]

        if parts & SPLIT:
            older = stock.counts[e]
            for n in range(older):
                after.queued[e, n] = stock.queued[e, n]
            new = split_tasks(step, tasks, has_task, links, choices, after.queued[e, older:], usage)
            after.counts[e] = older + new
        queued = after.queued[e, : after.counts[e]]

        if parts & AIM:
            aim_radios(params, links, choices, queued, usage, traffic)

        if parts & WORK:
            done_at = np.zeros(len(queued))
            uploaded_at = np.zeros(len(queued))
            run_processors(params, devices, choices, queued, done_at, usage)
            run_radios(params, devices, choices, queued, uploaded_at, usage, traffic)
            run_providers(params, devices, hosts, queued, uploaded_at, done_at, usage, traffic)
            ended = end_tasks(params, step, queued, done_at, after.ended[e], usage)
            after.ended_counts[e] = ended
            after.counts[e] -= ended

        if parts & BOOK:
            tally = tally_for(round_arrays, e, t)
            counts = round_.counts[e, t // params.steps_per_slot]
            _book_arrivals(tasks, has_task, usage, counts, tally)
            _book_endings(after.ended[e, : after.ended_counts[e]], counts, tally)
            after.net_utility[e] = _book_costs(usage, traffic, tally)
            if params.flight:
                _book_swarms(params, traffic, swarms[e], tally)


@kernel
def _book_arrivals(
    tasks: np.ndarray, has_task: np.ndarray, usage: np.ndarray, counts: np.ndarray, tally: Record
) -> None:
    """A task counts as served if any share of it is meant for a provider."""
    for j in range(len(tasks)):
        if not has_task[j]:
            continue
        counts[j].tasks += 1
        tally.tasks += 1
        tally.machine_tasks += tasks[j].machine
        if usage[j].provider >= 0:
            counts[j].served += 1
            tally.asked += 1
            tally.served += 1
            tally.served_machines += tasks[j].machine


@kernel
def _book_endings(ended: np.ndarray, counts: np.ndarray, tally: Record) -> None:
    for job in ended:
        if job.dropped:
            tally.dropped += 1
        else:
            tally.timely += 1
            counts[job.user].timely += 1
        if job.served:
            tally.served_seconds += job.age
        else:
            tally.local_seconds += job.age


@kernel
def _book_costs(usage: np.ndarray, traffic: np.ndarray, tally: Record) -> float:
    """Returns the step's net utility, which is minus the users' and the providers' costs."""
    cost = 0.0
    for user in usage:
        cost += user.cost
        tally.energy += user.energy
    for load in traffic:
        cost += load.cost
    tally.net_utility -= cost
    return -cost


@kernel
def _book_swarms(params: Record, traffic: np.ndarray, swarms: np.ndarray, tally: Record) -> None:
    """A swarm earns what its computing saves the users, and pays for computing and flight."""
    book_flight(params, swarms, tally)
    for k, swarm in enumerate(swarms):
        load = traffic[provider_at(k, POOL)]
        swarm.served = load.uploads
        swarm.welfare += load.saving - load.cost
