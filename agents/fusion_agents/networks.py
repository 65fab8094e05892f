"""Networks that score each open action from its own features and a pooled context.

Neither depends on the number or order of the choices, so one network runs on every scenario.
A score is a logit for PPO and MADDPG, and a Q-value for DQN.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fusion_envs.core import columns
from fusion_envs.model import ACTIONS, kind_of
from fusion_envs.offline import PAIR_FEATURES, REQUEST_FEATURES
from fusion_envs.online import (
    OPTION_FEATURES,
    QUEUE_FEATURES,
    RUNNING_FEATURES,
    TASK_FEATURES,
    USER_FEATURES,
)

MASKED = -1e6
"""The score of a masked action. It is finite, so that no loss becomes NaN."""

_REQUEST, _PAIR = columns(REQUEST_FEATURES), columns(PAIR_FEATURES)
_PROSPECTS = 12
_VALID = columns(OPTION_FEATURES).valid
_CUTS = [len(TASK_FEATURES), len(USER_FEATURES), len(USER_FEATURES + RUNNING_FEATURES)]
# A run sees few long episodes, in lockstep, so their progress would only stand for its own.
_LASTING = TASK_FEATURES[: columns(TASK_FEATURES).progress]
# Positions are left out: drive times say all that matters.
_SITE_INPUTS, _PAIR_INPUTS = (
    [n for name, n in at._asdict().items() if name not in ("x", "y")] for at in (_REQUEST, _PAIR)
)


class Choices(NamedTuple):
    """The open actions of a batch, other than action 0, in one flat list."""

    rows: Tensor
    actions: Tensor
    embeddings: Tensor
    width: int
    """The size of the action space."""


class Scorer(nn.Module):
    """Subclasses say how an observation becomes a context and a list of choices."""

    def __init__(self, hidden: int, extended: bool) -> None:
        super().__init__()
        self.extended = extended
        self.base = mlp(hidden, hidden, 1)
        self.advice = nn.Linear(hidden, hidden)
        self.advantage = nn.Sequential(nn.ReLU(), mlp(hidden, hidden, 1))

    def encode(self, observation: Any) -> tuple[Tensor, Tensor, Choices]:
        """The context (batch, hidden), the score of action 0 (batch, 1), and the other actions."""
        raise NotImplementedError

    def value(self, observation: Any) -> Tensor:
        """The score of action 0. A network used as a critic needs no more."""
        return self.encode(observation)[1]

    def forward(self, observation: Any) -> Tensor:
        context, base, choices = self.encode(observation)
        advantage = self.advantage(
            choices.embeddings + self.advice(context).index_select(0, choices.rows)
        )
        scores = base.new_full((len(base), choices.width), MASKED)
        scores[:, :1] = base
        scores[choices.rows, choices.actions] = (base[choices.rows] + advantage)[:, 0]
        return scores


class UserNetwork(Scorer):
    """Scores a user's options in the online stage.

    Args:
        extended: Whether it reads the features of queues too.
        extra: The number of features, beyond the observation's, that `score` gets for each option.
    """

    def __init__(self, hidden: int, extended: bool = False, extra: int = 0) -> None:
        super().__init__(hidden, extended)
        task = len(_LASTING + RUNNING_FEATURES) if extended else len(TASK_FEATURES)
        option = len(OPTION_FEATURES + QUEUE_FEATURES * extended) + extra
        self.task = nn.Linear(task, hidden)
        self.option = mlp(task + option + 1, hidden, hidden)

    def encode(self, observation: Tensor | tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Choices]:
        """Takes observations, or what `split` makes of them with `extra` features appended."""
        task, options = observation if isinstance(observation, tuple) else self.split(observation)
        rows, places, embeddings = self.embed(task, options)
        context = self.task(task).index_add(0, rows, embeddings.relu(), alpha=1 / 3)
        return context, self.base(context), Choices(rows, places + 1, embeddings, ACTIONS)

    def embed(self, task: Tensor, options: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each open option's row, its place among the six, and its embedding."""
        rows, places = options[..., _VALID].nonzero(as_tuple=True)
        is_pool = kind_of(places)[:, None]  # Options alternate in kind, as providers do.
        inputs = torch.cat([task[rows], options[rows, places], is_pool], 1)
        return rows, places, self.option(signed_log(inputs))

    def split(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The user's features, and a row of features for each option."""
        task, options, flight, queues = observation.tensor_split(_CUTS, -1)
        options = options.unflatten(-1, (ACTIONS - 1, -1))
        if not self.extended:
            return task, options
        queues = queues.unflatten(-1, (ACTIONS - 1, -1))
        return torch.cat([task[..., : len(_LASTING)], flight], -1), torch.cat([options, queues], -1)


class StopNetwork(Scorer):
    """Scores each (ES, UAV count) in the offline stage.

    Args:
        additive: The score of action 0 has a term for each open request. What is still to gain is
            much like such a sum, which a pooled context cannot follow once the ESs are many.
    """

    def __init__(self, hidden: int, extended: bool = False, additive: bool = False) -> None:
        super().__init__(hidden, extended)
        site, pair = len(_SITE_INPUTS), len(_PAIR_INPUTS)
        self.site = mlp(site + pair + 1 + _PROSPECTS * extended, hidden, hidden)
        self.pair = mlp(pair, hidden, hidden)
        self.summary = mlp(3 * hidden + pair + _PROSPECTS * extended, hidden, hidden)
        self.stop = nn.Linear(7, hidden)
        self.prospect = mlp(2 * hidden, hidden, 1) if additive else None

    def value(self, observation: dict[str, Tensor]) -> Tensor:
        return self._summarise(observation)[1]

    def encode(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor, Choices]:
        context, base, sites, numbers = self._summarise(observation)
        mask = _stop_mask(observation)
        rows, places, extra = mask.nonzero(as_tuple=True)
        request, pair = observation["requests"][rows, places], observation["ap"][rows]
        uavs = (extra + 1) / PAIR_FEATURES[_PAIR.uavs].unit
        seats, demand = uavs * pair[:, _PAIR.uav_seats], request[:, _REQUEST.demand]
        speed, length = uavs * pair[:, _PAIR.uav_speed], request[:, _REQUEST.length]
        left = pair[:, _PAIR.uavs] - uavs
        stop = [uavs, left, seats, speed, seats - demand]
        stop += [seats.minimum(demand) * length, speed * length]
        embeddings = sites.index_select(0, numbers[rows, places])
        embeddings = embeddings + self.stop(signed_log(3 * torch.stack(stop, 1)))
        actions = 1 + places * mask.shape[2] + extra
        width = observation["action_mask"].shape[1]
        return context, base, Choices(rows, actions, embeddings, width)

    def _summarise(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The context, the base score, each open request's embedding, and their numbers by ES."""
        requests, fleet = observation["requests"], observation["fleet"]
        pair = observation["ap"][:, _PAIR_INPUTS]
        if self.extended:
            pair = torch.cat([pair, _prospects(observation)], 1)
        is_open = requests[..., _REQUEST.open] > 0
        rows, places = is_open.nonzero(as_tuple=True)
        reachable = _stop_mask(observation)[rows, places].amax(1, keepdim=True)
        inputs = torch.cat([requests[rows, places][:, _SITE_INPUTS], pair[rows], reachable], 1)
        sites = self.site(signed_log(3 * inputs))
        owners, turns = fleet[..., _PAIR.waiting].nonzero(as_tuple=True)
        waiting = self.pair(signed_log(fleet[owners, turns][:, _PAIR_INPUTS]))
        pools = [
            _pooled(sites, torch.ones_like(reachable), rows, len(pair)),
            _pooled(sites, reachable, rows, len(pair)),
            _pooled(waiting, waiting.new_ones(len(waiting), 1), owners, len(pair)),
        ]
        context = self.summary(torch.cat([*pools, signed_log(pair)], 1))
        base = self.base(context)
        if self.prospect:
            base = base.index_add(0, rows, self.prospect(torch.cat([sites, context[rows]], 1)))
        return context, base, sites, is_open.flatten().cumsum(0).view_as(is_open) - 1


class FlatCritic(nn.Module):
    """A user's value from its observation as it stands, at a fraction of a `UserNetwork`'s cost."""

    is_used: Tensor

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(features, hidden), nn.ReLU(), mlp(hidden, hidden, 1))
        is_used = torch.arange(features) != len(_LASTING)
        self.register_buffer("is_used", is_used, persistent=False)

    def value(self, observation: Tensor) -> Tensor:
        return self.layers(signed_log(observation) * self.is_used)


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def _prospects(observation: dict[str, Tensor]) -> Tensor:
    """(batch, 12) demand and supply now and later, for each ES, whatever the scenario's size."""
    requests, fleet, returning = (observation[key] for key in ("requests", "fleet", "returning"))
    forecast, outlook = observation["forecast"], observation["outlook"]
    seats = requests[..., [_REQUEST.seats]]
    sites = (seats > 0).sum((1, 2)).clamp(min=1)  # Rows that only fill a batch have none.
    stretches = forecast, outlook[..., : forecast.shape[2]], outlook[..., -2:]
    demand = [part for users in stretches for part in (users, (users - seats).relu())]
    uav_seats, ready = fleet[..., _PAIR.uav_seats], fleet[..., _PAIR.uavs]
    waiting, left = ready * fleet[..., _PAIR.waiting], fleet[:, 0, _PAIR.rounds_after]
    supply = (ready, waiting, returning[..., 0], returning.sum(2))
    return torch.stack(
        [
            *(users.mean(2).sum(1) / sites for users in demand),
            *((uavs * uav_seats).sum(1) / sites for uavs in supply),
            (left > 0).float(),
            (left * PAIR_FEATURES[_PAIR.rounds_after].unit / returning.shape[2]).clamp(max=2) / 2,
        ],
        dim=1,
    )


def _stop_mask(observation: dict[str, Tensor]) -> Tensor:
    """(batch, ESs, UAV counts)."""
    return observation["action_mask"][:, 1:].unflatten(1, (observation["requests"].shape[1], -1))


def _pooled(items: Tensor, members: Tensor, rows: Tensor, batch: int) -> Tensor:
    """Like a sum for few members and like a mean for many, so it counts but stays bounded."""
    sums = items.new_zeros(batch, items.shape[1]).index_add(0, rows, items.relu() * members)
    return sums / (2 + members.new_zeros(batch, 1).index_add(0, rows, members) / 2)


def signed_log(features: Tensor) -> Tensor:
    """Keeps the features of a much larger scenario near the range seen in training."""
    return features.abs().log1p().copysign(features.detach())
