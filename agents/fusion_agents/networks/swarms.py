"""Networks of the flight stage. They score each site in view from its own features.

They read no direction but the angle between two ways, so turning the map changes no choice.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from fusion_agents.networks.scorers import MASKED, Scorer, mlp, signed_log
from fusion_envs.core import columns
from fusion_envs.flight import OTHER_FEATURES, SITE_FEATURES, SWARM_FEATURES, View

_SWARM = columns(SWARM_FEATURES)
_SITE = columns(SITE_FEATURES)
_OTHER = columns(OTHER_FEATURES)
_LEFT_OUT = {"progress", "x", "y", "home_east", "home_north", "reach", "valid", "east", "north"}
_SWARM_INPUTS = [column for name, column in _SWARM._asdict().items() if name not in _LEFT_OUT]
_SITE_INPUTS = [column for name, column in _SITE._asdict().items() if name not in _LEFT_OUT]
_END_OF_SITES = len(_SWARM) + View().sites * len(_SITE)
_VALUE_UNIT = 5.0
"""Returns are about ten rewards, and a fresh network's outputs far below 1."""
_BLUR_KM = 0.025
"""Two distances that differ by less than about this count as nearly equal."""
_BLUR_SECONDS = 15.0
"""The same for two spans of time."""


class Sight(NamedTuple):
    """Observations taken apart. Lengths are in km, and leading axes stay."""

    swarm: Tensor  # (…, features)
    sites: Tensor  # (…, sites, features)
    is_valid: Tensor  # (…, sites, 1)
    ways: Tensor  # (…, sites, 2): from the swarm to each site.
    home: Tensor  # (…, 2): from the swarm to its vehicle.
    reach: Tensor  # (…, 1): how far the swarm can fly in a step.
    others: Tensor  # (…, other swarms, features)

    @classmethod
    def of(cls, observation: Tensor) -> "Sight":
        swarm = observation[..., : len(_SWARM)]
        sites = observation[..., len(_SWARM) : _END_OF_SITES].unflatten(-1, (-1, len(_SITE)))
        return cls(
            swarm=swarm,
            sites=sites,
            is_valid=sites[..., _SITE.valid : _SITE.valid + 1],
            ways=sites[..., _SITE.east : _SITE.north + 1],
            home=swarm[..., _SWARM.home_east : _SWARM.home_north + 1],
            reach=swarm[..., _SWARM.reach, None],
            others=observation[..., _END_OF_SITES:].unflatten(-1, (-1, len(_OTHER))),
        )

    @property
    def place(self) -> Tensor:
        """(…, 2) where the swarm is."""
        return self.swarm[..., _SWARM.x : _SWARM.y + 1]

    def inputs(self) -> tuple[Tensor, Tensor]:
        """A network's inputs for the swarm, and for each site."""
        swarm = torch.cat([self.swarm[..., _SWARM_INPUTS], length(self.home)], -1)
        seats = self.swarm[..., None, _SWARM.seats, None]
        need = (self.sites[..., _SITE.unseated, None] - self.sites[..., _SITE.covered, None]).relu()
        is_there = (1 - length(self.ways) / self.reach[..., None]).relu()
        sites = torch.cat([self.sites[..., _SITE_INPUTS], need.minimum(seats), is_there], -1)
        return swarm, signed_log(2 * sites)

    def battery_hints(self) -> Tensor:
        """(…, 2) whether the battery outlasts the episode, and whether any of it is spare."""
        spare = self.swarm[..., _SWARM.spare]
        margins = torch.stack([spare - self.swarm[..., _SWARM.time_left], spare], -1)
        seconds = margins * SWARM_FEATURES[_SWARM.spare].unit
        return (seconds / _BLUR_SECONDS).tanh()

    def site_hints(self) -> Tensor:
        """(…, sites, 4) what the other swarms on duty leave of each site.

        The hints are the seats of all swarms that are nearer to the site than this one, the seats
        of those among them that have no nearer site, the users that the latter leave to this
        swarm, and its own distance.
        """
        others = self.others[..., None, :, :]  # The new axis is that of the sites.
        seats = others[..., _OTHER.other_seats] * (1 - others[..., _OTHER.other_homeward])
        places = others[..., _OTHER.other_east : _OTHER.other_north + 1]
        their_distances = length(self.ways[..., None, :] - places)[..., 0]
        distance = length(self.ways)

        nearer_seats = seats * ((distance - their_distances) / _BLUR_KM).sigmoid()
        nearness = (-their_distances / _BLUR_KM).masked_fill(self.is_valid == 0, MASKED)
        is_their_site = nearness.softmax(-2)
        taken = (nearer_seats * is_their_site).sum(-1, keepdim=True)
        users_left = (self.sites[..., _SITE.unseated, None] - taken).relu()
        users_to_seat = users_left.minimum(self.swarm[..., None, _SWARM.seats, None])
        hints = [nearer_seats.sum(-1, keepdim=True), taken, users_to_seat, 4 * distance]
        return signed_log(2 * torch.cat(hints, -1))


class SwarmNetwork(Scorer):
    """Scores home, and each site in view.

    Args:
        steers: The output is an action of three numbers instead: the softmax-weighted heading for
            the sites, and how far home's score is above theirs.
        circles: It may aim some way past a site. It then crosses the site to and fro, which takes
            less power than hovering.
        hints: It also reads the hints that `Sight` works out.
        picks_goals: Its best score names a goal, over which the swarm circles, and not a waypoint.
        extra: The number of further inputs that `encode_sites` gets for each site.
    """

    def __init__(
        self,
        hidden: int,
        steers: bool = False,
        circles: bool = False,
        hints: bool = False,
        picks_goals: bool = False,
        extra: int = 0,
    ) -> None:
        super().__init__(hidden, extended=False)
        self.steers = steers
        self.picks_goals = picks_goals
        self.hints = hints
        swarm_width = len(_SWARM_INPUTS) + 1
        site_width = len(_SITE_INPUTS) + 2 + extra
        if hints:
            swarm_width += 2
            site_width += 4
        # This layer reads the swarm's own features. Checkpoints store it by this name.
        self.own = nn.Linear(swarm_width, hidden)
        self.site = nn.Linear(site_width, hidden)
        self.deeper = nn.Linear(hidden, hidden)
        self.summary = nn.Linear(2 * hidden, hidden)
        self.advantage = nn.Sequential(nn.ReLU(), nn.Linear(hidden, 1))
        self.home = mlp(hidden, hidden, 1)
        # Charging pays only after many steps in a row, which chance alone would hardly ever try.
        self.resting = nn.Parameter(torch.tensor(5.0))
        self.overshoot = nn.Linear(hidden, 1) if circles and steers else None

    def encode_sites(self, swarm: Tensor, sites: Tensor, is_valid: Tensor) -> tuple[Tensor, Tensor]:
        """The context, and each site's embedding."""
        swarm = self.own(swarm)
        embeddings = self.deeper((self.site(sites) + swarm[..., None, :]).relu())
        pooled = (embeddings * is_valid).amax(-2)
        return self.summary(torch.cat([swarm, pooled], -1)).relu(), embeddings

    def value(self, observation: Tensor) -> Tensor:
        sight = Sight.of(observation)
        context, _ = self._encode(sight)
        return _VALUE_UNIT * self.base(context)

    def forward(self, observation: Tensor) -> Tensor:
        sight = Sight.of(observation)
        context, embeddings = self._encode(sight)
        scores = self.advantage(embeddings + self.advice(context)[..., None, :])
        scores = scores.masked_fill(sight.is_valid == 0, MASKED)
        was_homeward = sight.swarm[..., _SWARM.homeward, None]
        is_resting = torch.where(sight.swarm[..., _SWARM.charge, None] < 1, was_homeward, 0)
        home = self.home(context) + self.resting * is_resting
        if not self.steers:
            return _VALUE_UNIT * self.base(context) + torch.cat([home, scores[..., 0]], -1)
        ways = sight.ways
        if self.overshoot is not None:
            beyond = sight.reach / 2 * self.overshoot(context).sigmoid()
            ways = lengthened(ways, beyond[..., None])
        headings = heading(ways, sight.reach[..., None])
        velocity = ((2 * scores).softmax(-2) * headings).sum(-2)
        return torch.cat([velocity, home - scores.logsumexp(-2)], -1)

    def _encode(self, sight: Sight) -> tuple[Tensor, Tensor]:
        swarm, sites = sight.inputs()
        if self.hints:
            swarm = torch.cat([swarm, sight.battery_hints()], -1)
            sites = torch.cat([sites, sight.site_hints()], -1)
        return self.encode_sites(swarm, sites, sight.is_valid)


class SwarmCritic(nn.Module):
    """Q of going home and of flying on, from where all swarms are after their moves."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        # A site has three more inputs for the swarm's own move, and two for its rivals' seats.
        self.network = SwarmNetwork(hidden, extra=5)

    def forward(self, observations: Tensor, actions: Tensor, velocity: Tensor) -> Tensor:
        """(slots, swarms, 2), if each flies at that velocity while the others take `actions`."""
        network = self.network
        sight = Sight.of(observations)
        rivals = _rival_seats(sight, actions)
        closeness = _closeness_after_move(sight, velocity)
        swarm, sites = sight.inputs()

        flying_sites = torch.cat([sites, *closeness, *rivals], -1)
        context, embeddings = network.encode_sites(swarm, flying_sites, sight.is_valid)
        worth = network.advantage(embeddings + network.advice(context.detach())[..., None, :])
        flying = _VALUE_UNIT * network.base(context) + (worth * sight.is_valid).sum(-2)

        blank = sites.new_zeros(*sites.shape[:-1], len(closeness))
        home_sites = torch.cat([sites, blank, *rivals], -1)
        home_context, _ = network.encode_sites(swarm, home_sites, sight.is_valid)
        home = _VALUE_UNIT * network.base(home_context) + network.home(home_context)
        return torch.cat([home, flying], -1)


def _rival_seats(sight: Sight, actions: Tensor) -> list[Tensor]:
    """The other swarms' seats close to each site after their moves, and those in a wider ring.

    Each of the two is (slots, swarms, sites, 1). A swarm that goes home offers no seats.
    """
    places = sight.place
    goes_home = actions[..., 2:] > 0
    homeward = heading(sight.home, sight.reach)
    moves = sight.reach * torch.where(goes_home, homeward, _capped(actions[..., :2]))

    site_places = (places[:, :, None] + sight.ways).flatten(1, 2)
    gaps = site_places[:, :, None] - (places + moves)[:, None]
    # The squared distances are (slots, swarms, sites, rivals), and the seats lack the third axis.
    squares = gaps.square().sum(-1).unflatten(1, sight.ways.shape[1:3])
    offered = sight.swarm[..., _SWARM.seats, None].masked_fill(goes_home, 0)
    is_rival = 1 - torch.eye(places.shape[1], device=places.device)
    seats = offered.mT * is_rival
    return [
        (_nearness(squares, km) * seats[:, :, None]).sum(-1, keepdim=True) for km in (0.15, 0.5)
    ]


def _closeness_after_move(sight: Sight, velocity: Tensor) -> list[Tensor]:
    """The swarm's distance to each site after a step at that velocity, and two nearnesses."""
    ways_left = sight.ways - (sight.reach * _capped(velocity))[..., None, :]
    squares = ways_left.square().sum(-1, keepdim=True)
    return [length(ways_left), _nearness(squares, 0.15), _nearness(squares, 0.4)]


def length(ways: Tensor) -> Tensor:
    """The length along the last axis, which stays. Its gradient is finite even at 0."""
    return (ways.square().sum(-1, keepdim=True) + 1e-8).sqrt()


def heading(ways: Tensor, reach: Tensor) -> Tensor:
    """The velocity that flies each way as fast as it can, and stops at its end."""
    return ways / length(ways).maximum(reach)


def lengthened(ways: Tensor, beyond: Tensor) -> Tensor:
    """Each way, made longer by `beyond`."""
    # A swarm that is right over a site has no way to it, and sets off to the east.
    onward = ways + ways.new_tensor([1e-4, 0])
    return ways + beyond * functional.normalize(onward, dim=-1)


def _capped(velocity: Tensor) -> Tensor:
    """The velocity, slowed to the top speed of 1 if it is faster."""
    return velocity / length(velocity).clamp(min=1)


def _nearness(squared_distance: Tensor, km: float) -> Tensor:
    """1 at the place itself, and a half at a distance of `km`."""
    return 1 / (1 + squared_distance / km**2)
