"""Networks of the flight stage. They score each site in view from its own features.

They read no direction but the angle between two ways, so turning the map changes no choice.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from fusion_agents.networks import MASKED, Scorer, mlp, signed_log
from fusion_envs.core import columns
from fusion_envs.flight import SITE_FEATURES, SWARM_FEATURES, View

_SWARM, _SITE = columns(SWARM_FEATURES), columns(SITE_FEATURES)
_PLACES = {"progress", "x", "y", "home_east", "home_north", "reach", "valid", "east", "north"}
_OWN_INPUTS, _SITE_INPUTS = (
    [n for name, n in at._asdict().items() if name not in _PLACES] for at in (_SWARM, _SITE)
)
_CUT = len(_SWARM) + View().sites * len(_SITE)
_VALUE_UNIT = 5.0
"""Returns are about ten rewards, and a fresh network's outputs far below 1."""


class Sight(NamedTuple):
    """Observations taken apart. Lengths are in km, and leading axes stay."""

    own: Tensor
    sites: Tensor
    is_valid: Tensor  # (…, sites, 1)
    ways: Tensor  # (…, sites, 2)
    home: Tensor  # (…, 2)
    reach: Tensor  # (…, 1)

    @classmethod
    def of(cls, observation: Tensor) -> "Sight":
        own = observation[..., : len(_SWARM)]
        sites = observation[..., len(_SWARM) : _CUT].unflatten(-1, (-1, len(_SITE)))
        ways, home = (
            sites[..., _SITE.east : _SITE.north + 1],
            own[..., _SWARM.home_east : _SWARM.home_north + 1],
        )
        return cls(own, sites, sites[..., :1], ways, home, own[..., _SWARM.reach, None])

    def inputs(self) -> tuple[Tensor, Tensor]:
        """Of the swarm, and of each site."""
        seats, distance = self.own[..., None, _SWARM.seats, None], length(self.home)
        need = (self.sites[..., _SITE.unseated, None] - self.sites[..., _SITE.covered, None]).relu()
        is_there = (1 - length(self.ways) / self.reach[..., None]).relu()
        derived = need.minimum(seats), is_there
        own = torch.cat([self.own[..., _OWN_INPUTS], distance], -1)
        return own, signed_log(2 * torch.cat([self.sites[..., _SITE_INPUTS], *derived], -1))


class SwarmNetwork(Scorer):
    """Scores home, and each site in view.

    Args:
        steers: The output is an action of three numbers instead: the softmax-weighted heading for
            the sites, and how far home's score is above theirs.
        extra: The number of further inputs that `encode_sites` gets for each site.
    """

    def __init__(self, hidden: int, steers: bool = False, extra: int = 0) -> None:
        super().__init__(hidden, extended=False)
        self.steers = steers
        self.own = nn.Linear(len(_OWN_INPUTS) + 1, hidden)
        self.site = nn.Linear(len(_SITE_INPUTS) + 2 + extra, hidden)
        self.deeper = nn.Linear(hidden, hidden)
        self.summary = nn.Linear(2 * hidden, hidden)
        self.advantage = nn.Sequential(nn.ReLU(), nn.Linear(hidden, 1))
        self.home = mlp(hidden, hidden, 1)
        # Charging pays only after many steps in a row, which chance alone would hardly ever try.
        self.resting = nn.Parameter(torch.tensor(5.0))

    def encode_sites(self, own: Tensor, sites: Tensor, is_valid: Tensor) -> tuple[Tensor, Tensor]:
        """The context, and each site's embedding."""
        own = self.own(own)
        embeddings = self.deeper((self.site(sites) + own[..., None, :]).relu())
        pooled = (embeddings * is_valid).amax(-2)
        return self.summary(torch.cat([own, pooled], -1)).relu(), embeddings

    def value(self, observation: Tensor) -> Tensor:
        sight = Sight.of(observation)
        return _VALUE_UNIT * self.base(self.encode_sites(*sight.inputs(), sight.is_valid)[0])

    def forward(self, observation: Tensor) -> Tensor:
        sight = Sight.of(observation)
        context, embeddings = self.encode_sites(*sight.inputs(), sight.is_valid)
        scores = self.advantage(embeddings + self.advice(context)[..., None, :])
        scores, own = scores.masked_fill(sight.is_valid == 0, MASKED), sight.own[..., None]
        is_resting = own[..., _SWARM.homeward, :] * (own[..., _SWARM.charge, :] < 1)
        home = self.home(context) + self.resting * is_resting
        if not self.steers:
            return _VALUE_UNIT * self.base(context) + torch.cat([home, scores[..., 0]], -1)
        headings = sight.ways / length(sight.ways).maximum(sight.reach[..., None])
        velocity = ((2 * scores).softmax(-2) * headings).sum(-2)
        return torch.cat([velocity, home - scores.logsumexp(-2)], -1)


class SwarmCritic(nn.Module):
    """Q of going home and of flying on, from where all swarms are after their moves."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        self.network = SwarmNetwork(hidden, extra=5)

    def forward(self, observations: Tensor, actions: Tensor, velocity: Tensor) -> Tensor:
        """(slots, swarms, 2), if each flies at that velocity while the others take `actions`."""
        sight, network = Sight.of(observations), self.network
        place, goes_home = sight.own[..., _SWARM.x : _SWARM.y + 1], actions[..., 2:] > 0
        homeward = sight.home / length(sight.home).maximum(sight.reach)
        moves = sight.reach * torch.where(goes_home, homeward, _cut(actions[..., :2]))
        gaps = (place[:, :, None] + sight.ways).flatten(1, 2)[:, :, None] - (place + moves)[:, None]
        seats = (sight.own[..., _SWARM.seats, None] * ~goes_home).mT * (
            1 - torch.eye(place.shape[1], device=place.device)
        )
        squares = gaps.square().sum(-1).unflatten(1, sight.ways.shape[1:3])
        rivals = [
            (_nearness(squares, km) * seats[:, :, None]).sum(-1, keepdim=True) for km in (0.15, 0.5)
        ]

        left = sight.ways - (sight.reach * _cut(velocity))[..., None, :]
        square = left.square().sum(-1, keepdim=True)
        after = length(left), _nearness(square, 0.15), _nearness(square, 0.4)
        own, sites = sight.inputs()
        context, embeddings = network.encode_sites(
            own, torch.cat([sites, *after, *rivals], -1), sight.is_valid
        )
        worth = network.advantage(embeddings + network.advice(context.detach())[..., None, :])
        flying = _VALUE_UNIT * network.base(context) + (worth * sight.is_valid).sum(-2)
        blank = torch.zeros_like(square).expand(-1, -1, -1, 3)
        at_home = network.encode_sites(own, torch.cat([sites, blank, *rivals], -1), sight.is_valid)[
            0
        ]
        return torch.cat([_VALUE_UNIT * network.base(at_home) + network.home(at_home), flying], -1)


def length(ways: Tensor) -> Tensor:
    return (ways.square().sum(-1, keepdim=True) + 1e-8).sqrt()


def _cut(velocity: Tensor) -> Tensor:
    return velocity / length(velocity).clamp(min=1)


def _nearness(square: Tensor, km: float) -> Tensor:
    return 1 / (1 + square / km**2)
