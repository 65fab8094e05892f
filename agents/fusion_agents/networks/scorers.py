"""Networks that score each open action from its own features and a pooled context.

No network depends on the number or order of the choices, so one network runs on every scenario.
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

_REQUEST = columns(REQUEST_FEATURES)
_PAIR = columns(PAIR_FEATURES)
_VALID = columns(OPTION_FEATURES).valid
_PROGRESS = columns(TASK_FEATURES).progress
"""The last of a task's features, which critics and the networks for queues leave out.

A run sees few long episodes, all in lockstep, so their progress would only stand for the run's.
"""
_USER_CUTS = [len(TASK_FEATURES), len(USER_FEATURES), len(USER_FEATURES + RUNNING_FEATURES)]
"""Where a user's observation goes on to its options, its running task, and the queues."""
# Positions are left out: drive times say all that matters.
_SITE_INPUTS = [column for name, column in _REQUEST._asdict().items() if name not in ("x", "y")]
_PAIR_INPUTS = [column for name, column in _PAIR._asdict().items() if name not in ("x", "y")]
_PROSPECTS = 12
"""The number of features that `_prospects` gives."""
_STOP_FEATURES = 7
"""The number of features that `_stop_features` gives."""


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
        _, base, _ = self.encode(observation)
        return base

    def forward(self, observation: Any) -> Tensor:
        context, base, choices = self.encode(observation)
        advice = self.advice(context).index_select(0, choices.rows)
        advantage = self.advantage(choices.embeddings + advice)
        scores = base.new_full((len(base), choices.width), MASKED)
        scores[:, :1] = base
        scores[choices.rows, choices.actions] = (base[choices.rows] + advantage)[:, 0]
        return scores


class UserNetwork(Scorer):
    """Scores a user's options in the online stage.

    Args:
        extended: Whether it reads the features of queues too.
        extra: The number of features, beyond the observation's, that `encode` gets for each option.
    """

    def __init__(self, hidden: int, extended: bool = False, extra: int = 0) -> None:
        super().__init__(hidden, extended)
        if extended:
            task_width = len(TASK_FEATURES[:_PROGRESS] + RUNNING_FEATURES)
            option_width = len(OPTION_FEATURES + QUEUE_FEATURES)
        else:
            task_width = len(TASK_FEATURES)
            option_width = len(OPTION_FEATURES)
        self.task = nn.Linear(task_width, hidden)
        # The last input says whether the option is a pool.
        self.option = mlp(task_width + option_width + extra + 1, hidden, hidden)

    def encode(self, observation: Tensor | tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor, Choices]:
        """Takes observations, or what `split` makes of them with `extra` features appended."""
        if isinstance(observation, tuple):
            task, options = observation
        else:
            task, options = self.split(observation)
        rows, places, embeddings = self.embed(task, options)
        context = self.task(task).index_add(0, rows, embeddings.relu(), alpha=1 / 3)
        choices = Choices(rows=rows, actions=places + 1, embeddings=embeddings, width=ACTIONS)
        return context, self.base(context), choices

    def embed(self, task: Tensor, options: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each open option's row, its place among the six, and its embedding."""
        rows, places = options[..., _VALID].nonzero(as_tuple=True)
        is_pool = kind_of(places)[:, None]  # Options alternate in kind, as providers do.
        inputs = torch.cat([task[rows], options[rows, places], is_pool], 1)
        return rows, places, self.option(signed_log(inputs))

    def split(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The user's features, and a row of features for each option."""
        task, options, running, queues = observation.tensor_split(_USER_CUTS, -1)
        options = options.unflatten(-1, (ACTIONS - 1, -1))
        if not self.extended:
            return task, options
        queues = queues.unflatten(-1, (ACTIONS - 1, -1))
        return torch.cat([task[..., :_PROGRESS], running], -1), torch.cat([options, queues], -1)


class _Summary(NamedTuple):
    """What a `StopNetwork` makes of an observation before it looks at single actions."""

    context: Tensor
    base: Tensor  # The score of action 0.
    requests: Tensor  # The embeddings of the batch's open requests, in one flat list.
    request_numbers: Tensor  # (batch, ESs): where each ES's open request is in that list.


class StopNetwork(Scorer):
    """Scores each (ES, UAV count) in the offline stage.

    Args:
        additive: The score of action 0 has a term for each open request. What is still to gain is
            much like such a sum, which a pooled context cannot follow once the ESs are many.
    """

    def __init__(self, hidden: int, extended: bool = False, additive: bool = False) -> None:
        super().__init__(hidden, extended)
        site_width = len(_SITE_INPUTS)
        pair_width = len(_PAIR_INPUTS)
        acting_width = pair_width + _PROSPECTS if extended else pair_width
        # The last input says whether the acting AP can stop at the site.
        self.site = mlp(site_width + acting_width + 1, hidden, hidden)
        self.pair = mlp(pair_width, hidden, hidden)
        self.summary = mlp(3 * hidden + acting_width, hidden, hidden)
        self.stop = nn.Linear(_STOP_FEATURES, hidden)
        self.prospect = mlp(2 * hidden, hidden, 1) if additive else None

    def value(self, observation: dict[str, Tensor]) -> Tensor:
        return self._summarise(observation).base

    def encode(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor, Choices]:
        summary = self._summarise(observation)
        mask = _stop_mask(observation)
        rows, sites, extra_uavs = mask.nonzero(as_tuple=True)
        stops = _stop_features(
            request=observation["requests"][rows, sites],
            pair=observation["ap"][rows],
            uav_count=extra_uavs + 1,
        )
        requests = summary.requests.index_select(0, summary.request_numbers[rows, sites])
        choices = Choices(
            rows=rows,
            actions=1 + sites * mask.shape[2] + extra_uavs,
            embeddings=requests + self.stop(signed_log(3 * stops)),
            width=observation["action_mask"].shape[1],
        )
        return summary.context, summary.base, choices

    def _summarise(self, observation: dict[str, Tensor]) -> _Summary:
        acting = observation["ap"][:, _PAIR_INPUTS]
        if self.extended:
            acting = torch.cat([acting, _prospects(observation)], 1)

        is_open = observation["requests"][..., _REQUEST.open] > 0
        rows, sites = is_open.nonzero(as_tuple=True)
        reachable = _stop_mask(observation)[rows, sites].amax(1, keepdim=True)
        features = observation["requests"][rows, sites][:, _SITE_INPUTS]
        requests = self.site(signed_log(3 * torch.cat([features, acting[rows], reachable], 1)))

        fleet = observation["fleet"]
        waiting_rows, turns = fleet[..., _PAIR.waiting].nonzero(as_tuple=True)
        waiting = self.pair(signed_log(fleet[waiting_rows, turns][:, _PAIR_INPUTS]))

        # The context pools all open requests, the reachable ones, and the APs that still wait.
        batch = len(acting)
        pools = [
            _pooled(requests, torch.ones_like(reachable), rows, batch),
            _pooled(requests, reachable, rows, batch),
            _pooled(waiting, waiting.new_ones(len(waiting), 1), waiting_rows, batch),
        ]
        context = self.summary(torch.cat([*pools, signed_log(acting)], 1))
        base = self.base(context)
        if self.prospect is not None:
            terms = self.prospect(torch.cat([requests, context[rows]], 1))
            base = base.index_add(0, rows, terms)
        request_numbers = is_open.flatten().cumsum(0).view_as(is_open) - 1
        return _Summary(context, base, requests, request_numbers)


class FlatCritic(nn.Module):
    """A user's value from its observation as it stands, at a fraction of a `UserNetwork`'s cost."""

    is_used: Tensor

    def __init__(self, features: int, hidden: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(features, hidden), nn.ReLU(), mlp(hidden, hidden, 1))
        is_used = torch.arange(features) != _PROGRESS
        self.register_buffer("is_used", is_used, persistent=False)

    def value(self, observation: Tensor) -> Tensor:
        return self.layers(signed_log(observation) * self.is_used)


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def _stop_features(request: Tensor, pair: Tensor, uav_count: Tensor) -> Tensor:
    """For each stop, what so many of the AP's UAVs would offer, and how that meets the request."""
    uavs = uav_count / PAIR_FEATURES[_PAIR.uavs].unit
    uavs_left = pair[:, _PAIR.uavs] - uavs
    seats = uavs * pair[:, _PAIR.uav_seats]
    speed = uavs * pair[:, _PAIR.uav_speed]
    demand = request[:, _REQUEST.demand]
    length = request[:, _REQUEST.length]
    billed_seats = seats.minimum(demand) * length
    features = [uavs, uavs_left, seats, speed, seats - demand, billed_seats, speed * length]
    return torch.stack(features, 1)


def _prospects(observation: dict[str, Tensor]) -> Tensor:
    """Demand and supply now and later, and the time that is left: (batch, `_PROSPECTS`).

    Demand and supply are means over the ESs, so they do not depend on the scenario's size.
    """
    seats = observation["requests"][..., [_REQUEST.seats]]
    sites = (seats > 0).sum((1, 2)).clamp(min=1)  # ESs that only pad a batch have no seats.
    features = []

    # Demand is the users, and those beyond the seats: in this round, in the next, and far ahead.
    forecast = observation["forecast"]
    outlook = observation["outlook"]
    for users in (forecast, outlook[..., : forecast.shape[2]], outlook[..., -2:]):
        for demand in (users, (users - seats).relu()):
            features.append(demand.mean(2).sum(1) / sites)

    # Supply is the seats of UAVs: ready, still to be placed, back next round, and back at all.
    fleet = observation["fleet"]
    returning = observation["returning"]
    ready = fleet[..., _PAIR.uavs]
    waiting = ready * fleet[..., _PAIR.waiting]
    for uavs in (ready, waiting, returning[..., 0], returning.sum(2)):
        features.append((uavs * fleet[..., _PAIR.uav_seats]).sum(1) / sites)

    rounds_after = fleet[:, 0, _PAIR.rounds_after]
    recharges_left = rounds_after * PAIR_FEATURES[_PAIR.rounds_after].unit / returning.shape[2]
    features.append((rounds_after > 0).float())
    features.append(recharges_left.clamp(max=2) / 2)
    return torch.stack(features, dim=1)


def _stop_mask(observation: dict[str, Tensor]) -> Tensor:
    """The mask of all actions but action 0, as (batch, ESs, UAV counts)."""
    return observation["action_mask"][:, 1:].unflatten(1, (observation["requests"].shape[1], -1))


def _pooled(items: Tensor, members: Tensor, rows: Tensor, batch: int) -> Tensor:
    """Like a sum for few members and like a mean for many, so it counts but stays bounded."""
    sums = items.new_zeros(batch, items.shape[1]).index_add(0, rows, items.relu() * members)
    counts = members.new_zeros(batch, 1).index_add(0, rows, members)
    return sums / (2 + counts / 2)


def signed_log(features: Tensor) -> Tensor:
    """Keeps the features of a much larger scenario near the range seen in training."""
    return features.abs().log1p().copysign(features.detach())
