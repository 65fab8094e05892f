"""A network in which users poll their providers, and so agree on who goes where.

Its input is a row for each user: the observation, and then the provider behind each of the actions
1 to 6, numbered so that the slots of a batch share none.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fusion_agents.networks.scorers import MASKED, UserNetwork, signed_log
from fusion_envs.core import columns
from fusion_envs.model import ACTIONS
from fusion_envs.online import OPTION_FEATURES, TASK_FEATURES

LINKS = ACTIONS - 1
HEARD = 4
"""How many numbers tell a critic what a user has heard."""
_TASK = columns(TASK_FEATURES)
_OPTION = columns(OPTION_FEATURES)
_MESSAGE = 4
"""How many learned numbers a user sends to a provider in a poll."""
_SCORE_UNIT = 3.0


class Graph(NamedTuple):
    """The open links of a batch, in one flat list. Real numbers have the shape (…, 1)."""

    users: Tensor
    actions: Tensor  # The user's action that takes the link.
    providers: Tensor  # They are numbered from 0, without gaps.
    seats: Tensor  # The free seats. This field alone has a row for each provider.
    weight: Tensor  # The task's γ, in millions.
    value: Tensor  # What the task adds to W(π) if it is alone there (100 money).
    delay: Tensor  # The task's latency if it is alone there (s).
    crowding: Tensor  # What each million of the others' γ takes from `value`.
    slowing: Tensor  # What each million of the others' γ adds to `delay`.
    user_count: int

    def intentions(self, scores: Tensor) -> Tensor:
        """The softmax over each user's links and its device, which scores 0."""
        odds = scores.clamp(-30, 30).exp()
        totals = odds.new_ones(self.user_count, 1).index_add(0, self.users, odds)
        return odds / totals.index_select(0, self.users)

    def summed(self, said: Tensor) -> Tensor:
        """For each provider, the sum of what is said over its links."""
        return said.new_zeros(len(self.seats), said.shape[1]).index_add(0, self.providers, said)

    def answered(self, answers: Tensor) -> Tensor:
        """For each link, its provider's answer."""
        return answers.index_select(0, self.providers)


class PollingNetwork(UserNetwork):
    """In each poll users say what they intend, and providers answer with a price and their load.

    All polls share their weights, so one network fits every size.
    """

    def __init__(self, hidden: int, extended: bool, polls: int) -> None:
        super().__init__(hidden, extended, extra=3)
        del self.base  # The device always scores 0.
        self.polls = polls
        self.advantage = nn.Sequential(nn.ReLU(), nn.Linear(hidden, 1))
        self.message = nn.Linear(hidden, _MESSAGE)
        self.answer = nn.Linear(_MESSAGE + 6, hidden)  # `_one_poll` adds six numbers of its own.
        self.update = nn.Linear(hidden, hidden)

    def forward(self, observation: Tensor) -> Tensor:
        graph, scores, _ = self._all_polls(observation)
        return _score_table(graph, scores)

    def poll(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """Each user's scores, and for a critic, what the user has heard."""
        graph, scores, prices = self._all_polls(observation)
        return _score_table(graph, scores), _heard(graph, scores, prices)

    def _all_polls(self, observation: Tensor) -> tuple[Graph, Tensor, Tensor]:
        """The graph, and after the last poll each link's score and each provider's price."""
        task, options = self.split(observation[:, :-LINKS])
        # These span orders of magnitude, and whether a task ends in its step depends on them.
        cycles = task[:, None, [_TASK.cycles]].expand(-1, LINKS, -1)
        sizes = torch.cat([options[..., [_OPTION.delay, _OPTION.speed]], cycles], 2)
        log_sizes = 2 * (5 * sizes + 0.01).log()
        users, places, links = self.embed(task, torch.cat([options, log_sizes], 2))
        graph = _graph(task, options, observation[:, -LINKS:], users, places)

        tasks = self.task(task)
        links = links + self._advice(graph, tasks, links)
        prices = torch.zeros_like(graph.seats)
        for _ in range(self.polls):
            links, prices = self._one_poll(graph, tasks, links, prices)
        return graph, self._scores(graph, links, prices), prices

    def _one_poll(
        self, graph: Graph, tasks: Tensor, links: Tensor, prices: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The links' embeddings and the providers' prices after one more poll."""
        # Users speak to each provider as loudly as they intend to go there.
        intended = graph.intentions(self._scores(graph, links, prices))
        said = torch.cat([torch.ones_like(intended), graph.weight, self.message(links)], 1)
        load, total_weight, messages = graph.summed(intended * said).tensor_split([1, 2], 1)

        # A provider's price rises while its load exceeds its seats, and otherwise falls to 0.
        excess = ((load + 0.05) / graph.seats).log()
        prices = (prices + excess).relu()
        answers = torch.cat([prices, excess, load - graph.seats, messages / graph.seats], 1)

        # Users work out what the others there would do to their value and their delay.
        others_weight = (graph.answered(total_weight) - intended * graph.weight).relu()
        value = graph.value - graph.crowding * others_weight
        delay = graph.delay + graph.slowing * others_weight
        news = [
            graph.answered(signed_log(answers)),
            intended,
            2 * value.clamp(min=-1),
            2 * (delay + 0.01).log(),
        ]
        informed = links + self.answer(torch.cat(news, 1))
        advised = informed + self._advice(graph, tasks, links * intended)
        return links + self.update(advised.relu()), prices

    def _scores(self, graph: Graph, links: Tensor, prices: Tensor) -> Tensor:
        return _SCORE_UNIT * self.advantage(links) - graph.answered(prices)

    def _advice(self, graph: Graph, tasks: Tensor, links: Tensor) -> Tensor:
        """For each link, what the embeddings of its user's task and links say."""
        context = tasks.index_add(0, graph.users, links.relu(), alpha=1 / 3)
        return self.advice(context).index_select(0, graph.users)


def _graph(
    task: Tensor, options: Tensor, providers: Tensor, users: Tensor, places: Tensor
) -> Graph:
    """The graph of the open links, each of which is a user and a place among its options.

    The factors of 10 and 100 turn the units of the observation's features into those of `Graph`.
    """
    distinct, link_providers = providers[users, places].long().unique(return_inverse=True)
    cycles, urgency = task[:, [_TASK.cycles, _TASK.urgency]][users].split(1, 1)
    needed = [_OPTION.seats, _OPTION.value, _OPTION.delay, _OPTION.speed]
    free_seats, value, delay, speed = options[users, places][:, needed].split(1, 1)
    weight = (2 * cycles * urgency + 1e-12).sqrt()
    speed = speed.clamp(min=1e-6)
    return Graph(
        users=users,
        actions=places + 1,
        providers=link_providers,
        seats=free_seats.new_empty(len(distinct), 1).index_put((link_providers,), 10 * free_seats),
        weight=weight,
        value=value,
        delay=10 * delay,
        crowding=weight / speed / 100,
        slowing=cycles / (10 * weight * speed),
        user_count=len(task),
    )


def _score_table(graph: Graph, scores: Tensor) -> Tensor:
    """The links' scores as (users, actions)."""
    table = scores.new_full((graph.user_count, ACTIONS), MASKED)
    table[:, 0] = 0
    table[graph.users, graph.actions] = scores[:, 0]
    return table


@torch.no_grad()
def _heard(graph: Graph, scores: Tensor, prices: Tensor) -> Tensor:
    """The load, price, value and share of value that a user's intentions meet: (users, `HEARD`)."""
    intended = graph.intentions(scores)
    load = graph.answered(graph.summed(intended) / graph.seats)
    shared_value = graph.value / load.clamp(min=1)
    met = torch.cat([load, graph.answered(prices), graph.value, shared_value], 1)
    return met.new_zeros(graph.user_count, HEARD).index_add(0, graph.users, met * intended)
