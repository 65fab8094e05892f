"""A network in which users poll their providers, and so agree on who goes where.

Its input is a row for each user: the observation, and then the provider behind each of the actions
1 to 6, numbered so that the slots of a batch share none.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fusion_agents.networks import MASKED, UserNetwork, signed_log
from fusion_envs.core import columns
from fusion_envs.model import ACTIONS
from fusion_envs.online import OPTION_FEATURES, TASK_FEATURES

LINKS = ACTIONS - 1
HEARD = 4
"""The numbers that a critic is told of what a user has heard."""
_TASK, _OPTION = columns(TASK_FEATURES), columns(OPTION_FEATURES)
_MESSAGE, _SCORE_UNIT = 4, 3.0


class Graph(NamedTuple):
    """The open links of a batch, in one flat list. Each real number is in a column of its own."""

    users: Tensor
    providers: Tensor  # Numbered from 0, without gaps.
    seats: Tensor  # Of each provider: those that are free.
    weight: Tensor  # The task's γ, in millions.
    value: Tensor  # What it adds to W(π) if it is alone there (100 money),
    delay: Tensor  # and its latency then (s).
    crowding: Tensor  # What each million of the others' γ takes of that value,
    slowing: Tensor  # and adds to that latency.
    rows: int

    def intentions(self, scores: Tensor) -> Tensor:
        """The softmax over each user's links and its device, which scores 0."""
        odds = scores.clamp(-30, 30).exp()
        totals = odds.new_ones(self.rows, 1).index_add(0, self.users, odds)
        return odds / totals.index_select(0, self.users)

    def summed(self, said: Tensor) -> Tensor:
        """Over the links of each provider."""
        return said.new_zeros(len(self.seats), said.shape[1]).index_add(0, self.providers, said)

    def answered(self, answers: Tensor) -> Tensor:
        return answers.index_select(0, self.providers)


class PollingNetwork(UserNetwork):
    """In each poll users say what they intend, and providers answer with a price and their load.

    All polls share their weights, so one network fits every size.
    """

    def __init__(self, hidden: int, extended: bool, polls: int) -> None:
        super().__init__(hidden, extended, extra=3)
        del self.base  # The device always scores 0.
        self.polls, self.advantage = polls, nn.Sequential(nn.ReLU(), nn.Linear(hidden, 1))
        self.message, self.answer = nn.Linear(hidden, _MESSAGE), nn.Linear(_MESSAGE + 6, hidden)
        self.update = nn.Linear(hidden, hidden)

    def forward(self, observation: Tensor) -> Tensor:
        return self.poll(observation)[0]

    def poll(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's scores, and (users, `HEARD`) what its intentions would meet."""
        task, options = self.split(observation[:, :-LINKS])
        # These span orders of magnitude, and whether a task ends in its step depends on them.
        cycles = task[:, None, [_TASK.cycles]].expand(-1, LINKS, -1)
        sizes = torch.cat([options[..., [_OPTION.delay, _OPTION.speed]], cycles], 2)
        users, places, links = self.embed(
            task, torch.cat([options, 2 * (5 * sizes + 0.01).log()], 2)
        )
        graph = _graph(task, users, options[users, places], observation[:, -LINKS:][users, places])

        own, prices = self.task(task), torch.zeros_like(graph.seats)
        links = links + self._advice(graph, own, links)
        for _ in range(self.polls):
            links, prices = self._poll(graph, own, links, prices)
        scores = self._scores(graph, links, prices)
        table = scores.new_full((len(task), ACTIONS), MASKED)
        table[:, 0], table[users, places + 1] = 0, scores[:, 0]
        with torch.no_grad():
            wanted = graph.intentions(scores)
            load = graph.answered(graph.summed(wanted) / graph.seats)
            met = torch.cat(
                [load, graph.answered(prices), graph.value, graph.value / load.clamp(min=1)], 1
            )
            return table, met.new_zeros(len(task), HEARD).index_add(0, users, met * wanted)

    def _poll(
        self, graph: Graph, own: Tensor, links: Tensor, prices: Tensor
    ) -> tuple[Tensor, Tensor]:
        wanted = graph.intentions(self._scores(graph, links, prices))
        sums = graph.summed(
            wanted * torch.cat([torch.ones_like(wanted), graph.weight, self.message(links)], 1)
        )
        load, weight, messages = sums.tensor_split([1, 2], 1)
        excess = ((load + 0.05) / graph.seats).log()
        prices = (prices + excess).relu()
        shared = torch.cat([prices, excess, load - graph.seats, messages / graph.seats], 1)
        others = (graph.answered(weight) - wanted * graph.weight).relu()
        value, delay = graph.value - graph.crowding * others, graph.delay + graph.slowing * others
        heard = [
            graph.answered(signed_log(shared)),
            wanted,
            2 * value.clamp(min=-1),
            2 * (delay + 0.01).log(),
        ]
        mixed = links + self.answer(torch.cat(heard, 1)) + self._advice(graph, own, links * wanted)
        return links + self.update(mixed.relu()), prices

    def _scores(self, graph: Graph, links: Tensor, prices: Tensor) -> Tensor:
        return _SCORE_UNIT * self.advantage(links) - graph.answered(prices)

    def _advice(self, graph: Graph, own: Tensor, links: Tensor) -> Tensor:
        """For each link, what its user's task and other links say."""
        context = own.index_add(0, graph.users, links.relu(), alpha=1 / 3)
        return self.advice(context).index_select(0, graph.users)


def _graph(task: Tensor, users: Tensor, options: Tensor, providers: Tensor) -> Graph:
    """From each link's features, in their own units."""
    ids, providers = providers.long().unique(return_inverse=True)
    cycles, urgency = task[:, [_TASK.cycles, _TASK.urgency]][users].split(1, 1)
    wanted = [_OPTION.seats, _OPTION.value, _OPTION.delay, _OPTION.speed]
    free, value, delay, speed = options[:, wanted].split(1, 1)
    seats = free.new_empty(len(ids), 1).index_put((providers,), 10 * free)
    weight, speed = (2 * cycles * urgency + 1e-12).sqrt(), speed.clamp(min=1e-6)
    effects = weight / speed / 100, cycles / (10 * weight * speed)
    return Graph(users, providers, seats, weight, value, 10 * delay, *effects, len(task))
