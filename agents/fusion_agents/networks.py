"""Networks that score each open action from its own features and a pooled context.

Neither depends on the number or order of the choices, so one network runs on every scenario.
A score is a logit for PPO and MADDPG, and a Q-value for DQN.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from fusion_envs import Scenario
from fusion_envs.core import columns
from fusion_envs.model import ACTIONS
from fusion_envs.offline import PAIR_FEATURES, REQUEST_FEATURES
from fusion_envs.online import (
    FLIGHT_FEATURES,
    OPTION_FEATURES,
    QUEUE_FEATURES,
    TASK_FEATURES,
    USER_FEATURES,
)

MASKED = -1e6
"""The score of a masked action. It is finite, so that no loss becomes NaN."""

_REQUEST, _PAIR = columns(REQUEST_FEATURES), columns(PAIR_FEATURES)
_PROSPECTS = 12
_VALID = columns(OPTION_FEATURES).valid
_CUTS = [len(TASK_FEATURES), len(USER_FEATURES), len(USER_FEATURES + FLIGHT_FEATURES)]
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

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.base = mlp(hidden, hidden, 1)
        self.advice = nn.Linear(hidden, hidden)
        self.advantage = nn.Sequential(nn.ReLU(), mlp(hidden, hidden, 1))

    def context(self, observation: Any) -> Tensor:
        """(batch, hidden)."""
        return self.encode(observation)[0]

    def encode(self, observation: Any) -> tuple[Tensor, Choices]:
        raise NotImplementedError

    def value(self, observation: Any) -> Tensor:
        """(batch, 1) the score of action 0. A network used as a critic needs no more."""
        return self.base(self.context(observation))

    def forward(self, observation: Any) -> Tensor:
        context, choices = self.encode(observation)
        base = self.base(context)[:, 0]
        advantage = self.advantage(
            choices.embeddings + self.advice(context).index_select(0, choices.rows)
        )
        scores = base.new_full((len(base), choices.width), MASKED)
        scores[:, 0] = base
        scores[choices.rows, choices.actions] = base[choices.rows] + advantage[:, 0]
        return scores


class UserNetwork(Scorer):
    """Scores a user's options in the online stage.

    Args:
        extended: Whether it reads the features of queues too.
        extra: The number of features, beyond the observation's, that `score` gets for each option.
    """

    def __init__(self, hidden: int, extended: bool = False, extra: int = 0) -> None:
        super().__init__(hidden)
        self.extended = extended
        task = len(_LASTING + FLIGHT_FEATURES) if extended else len(TASK_FEATURES)
        option = len(OPTION_FEATURES + QUEUE_FEATURES * extended) + extra
        self.task = nn.Linear(task, hidden)
        self.option = mlp(task + option + 1, hidden, hidden)

    def encode(self, observation: Tensor | tuple[Tensor, Tensor]) -> tuple[Tensor, Choices]:
        """Takes observations, or what `split` makes of them with `extra` features appended."""
        task, options = observation if isinstance(observation, tuple) else self.split(observation)
        rows, places = options[..., _VALID].nonzero(as_tuple=True)
        is_pool = (places % 2)[:, None]
        embeddings = self.option(
            _signed_log(torch.cat([task[rows], options[rows, places], is_pool], 1))
        )
        context = self.task(task).index_add(0, rows, embeddings.relu(), alpha=1 / 3)
        return context, Choices(rows, places + 1, embeddings, ACTIONS)

    def split(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        """The user's features, and a row of features for each option."""
        task, options, flight, queues = observation.tensor_split(_CUTS, -1)
        options = options.unflatten(-1, (ACTIONS - 1, -1))
        if not self.extended:
            return task, options
        queues = queues.unflatten(-1, (ACTIONS - 1, -1))
        return torch.cat([task[..., : len(_LASTING)], flight], -1), torch.cat([options, queues], -1)


class StopNetwork(Scorer):
    """Scores each (ES, UAV count) in the offline stage."""

    def __init__(self, hidden: int, extended: bool = False) -> None:
        super().__init__(hidden)
        self.extended = extended
        site, pair = len(_SITE_INPUTS), len(_PAIR_INPUTS)
        self.site = mlp(site + pair + 1 + _PROSPECTS * extended, hidden, hidden)
        self.pair = mlp(pair, hidden, hidden)
        self.summary = mlp(3 * hidden + pair + _PROSPECTS * extended, hidden, hidden)
        self.stop = nn.Linear(7, hidden)

    def context(self, observation: dict[str, Tensor]) -> Tensor:
        return self._summarise(observation)[0]

    def encode(self, observation: dict[str, Tensor]) -> tuple[Tensor, Choices]:
        context, sites = self._summarise(observation)
        mask = _stop_mask(observation)
        rows, places, extra = mask.nonzero(as_tuple=True)
        request, pair = observation["requests"][rows, places], observation["ap"][rows]
        uavs = (extra + 1) / PAIR_FEATURES[_PAIR.uavs].unit
        seats, demand = uavs * pair[:, _PAIR.uav_seats], request[:, _REQUEST.demand]
        speed, length = uavs * pair[:, _PAIR.uav_speed], request[:, _REQUEST.length]
        left = pair[:, _PAIR.uavs] - uavs
        stop = [
            uavs,
            left,
            seats,
            speed,
            seats - demand,
            seats.minimum(demand) * length,
            speed * length,
        ]
        embeddings = sites.flatten(0, 1).index_select(0, rows * mask.shape[1] + places)
        embeddings = embeddings + self.stop(_signed_log(3 * torch.stack(stop, 1)))
        actions = 1 + places * mask.shape[2] + extra
        return context, Choices(rows, actions, embeddings, observation["action_mask"].shape[1])

    def _summarise(self, observation: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The context, and an embedding of each ES."""
        requests, fleet = observation["requests"], observation["fleet"]
        pair = observation["ap"][:, _PAIR_INPUTS]
        if self.extended:
            pair = torch.cat([pair, _prospects(observation)], 1)
        reachable = _stop_mask(observation).amax(2, keepdim=True)
        pairs = pair[:, None].expand(-1, requests.shape[1], -1)
        inputs = torch.cat([requests[..., _SITE_INPUTS], pairs, reachable], 2)
        sites = self.site(_signed_log(3 * inputs))
        is_open, waiting = requests[..., [_REQUEST.open]], fleet[..., [_PAIR.waiting]]
        pools = [
            _pooled(sites, is_open),
            _pooled(sites, reachable),
            _pooled(self.pair(_signed_log(fleet[..., _PAIR_INPUTS])), waiting),
        ]
        return self.summary(torch.cat([*pools, _signed_log(pair)], 1)), sites


class Shape(NamedTuple):
    """What fixes a scorer's weights."""

    stage: str
    hidden: int
    extended: bool
    """Whether it reads what its stage's observation gains in a game with memory."""

    @classmethod
    def of(cls, stage: str, hidden: int, scenario: Scenario) -> "Shape":
        online = stage == "online"
        return cls(stage, hidden, scenario.extended if online else scenario.recharge_rounds > 0)

    def network(self) -> Scorer:
        online = self.stage == "online"
        return (
            UserNetwork(self.hidden, self.extended)
            if online
            else StopNetwork(self.hidden, self.extended)
        )


def mlp(inputs: int, hidden: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, outputs))


def _prospects(observation: dict[str, Tensor]) -> Tensor:
    """(batch, 12) demand and supply now and later, for each ES, whatever the scenario's size."""
    requests, fleet, returning = (observation[key] for key in ("requests", "fleet", "returning"))
    forecast, outlook = observation["forecast"], observation["outlook"]
    seats = requests[..., [_REQUEST.seats]]
    stretches = forecast, outlook[..., : forecast.shape[2]], outlook[..., -2:]
    demand = [part for users in stretches for part in (users, (users - seats).relu())]
    uav_seats, ready = fleet[..., _PAIR.uav_seats], fleet[..., _PAIR.uavs]
    waiting, left = ready * fleet[..., _PAIR.waiting], fleet[:, 0, _PAIR.rounds_after]
    supply = (ready, waiting, returning[..., 0], returning.sum(2))
    return torch.stack(
        [
            *(users.mean((1, 2)) for users in demand),
            *((uavs * uav_seats).sum(1) / requests.shape[1] for uavs in supply),
            (left > 0).float(),
            (left * PAIR_FEATURES[_PAIR.rounds_after].unit / returning.shape[2]).clamp(max=2) / 2,
        ],
        dim=1,
    )


def _stop_mask(observation: dict[str, Tensor]) -> Tensor:
    """(batch, ESs, UAV counts)."""
    return observation["action_mask"][:, 1:].unflatten(1, (observation["requests"].shape[1], -1))


def _pooled(items: Tensor, members: Tensor) -> Tensor:
    """Like a sum for few members and like a mean for many, so it counts but stays bounded."""
    return (items.relu() * members).sum(1) / (2 + members.sum(1) / 2)


def _signed_log(features: Tensor) -> Tensor:
    """Keeps the features of a much larger scenario near the range seen in training."""
    return features.sign() * features.abs().log1p()
