"""Networks of the resources stage. One small network judges each of a user's open providers.

Each provider gets levels of its own, since the best share depends on where the task goes. The
networks read only times, costs and counts, so they fit a world of any size or speed.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from fusion_agents.networks.scorers import MASKED, mlp
from fusion_envs.core import columns
from fusion_envs.model import ACTIONS, LOCAL
from fusion_envs.resources import DISCRETE_LEVELS, LINK_FEATURES, USER_FEATURES, discrete_table

_USER = columns(USER_FEATURES)
_LINK = columns(LINK_FEATURES)
_LEFT_OUT = (
    "machine", "bits", "cycles", "device_speed", "step_seconds", "bandwidth", "decides_share",
    "decides_power", "decides_frequency", "speed",
)  # fmt: skip
_USER_INPUTS = [column for name, column in _USER._asdict().items() if name not in _LEFT_OUT]
_LINK_INPUTS = [column for name, column in _LINK._asdict().items() if name not in _LEFT_OUT]
_TARGET_INPUTS = [_LINK.rivals, _LINK.parts, _LINK.efficiency, _LINK.mean_efficiency]
_USER_WIDTH = len(_USER_INPUTS) + len(_TARGET_INPUTS) + 2
_LINK_WIDTH = len(_LINK_INPUTS) + 2
"""A network reads some of the features, and two more that `Sight` works out."""
_MARGIN = 0.1
"""A level's mean may lie this far beyond 0 and 1, so that it can reach both."""


class Sight(NamedTuple):
    """Observations taken apart."""

    user: Tensor  # (users, features)
    links: Tensor  # (users, 7, features). The device itself has a link of zeros.
    user_inputs: Tensor  # (users, _USER_WIDTH)

    @classmethod
    def of(cls, observations: Tensor) -> "Sight":
        user, links = observations.tensor_split([len(_USER)], dim=1)
        links = functional.pad(links, (len(_LINK), 0)).unflatten(1, (ACTIONS, len(_LINK)))
        targets = links[..., _LINK.is_target].argmax(1)
        target = of_provider(links, targets)[:, _TARGET_INPUTS]
        sharers = 1 + LINK_FEATURES[_LINK.rivals].unit * links[..., _LINK.rivals]
        best_rate = (2 * links[..., _LINK.mean_efficiency] / sharers).amax(1)
        local_steps = user[:, _USER.processor_steps] + 2 * user[:, _USER.local_steps]
        derived = torch.stack([best_rate, local_steps / _deadline(user)], 1)
        return cls(user, links, _compressed([user[:, _USER_INPUTS], target, derived]))

    def is_open(self) -> Tensor:
        """(users, 7) the mask of the providers."""
        is_open = self.links[..., _LINK.valid] * self.user[:, _USER.has_task, None] > 0
        is_open[:, LOCAL] = True
        return is_open

    def matters(self, providers: Tensor, decisions: Sequence[str]) -> Tensor:
        """(users, decisions) whether each level can have any effect, beside these providers."""
        offloads = providers != LOCAL
        has_task = self.user[:, _USER.has_task] > 0
        by_name = {
            "share": offloads,
            "power": offloads | (self.user[:, _USER.radio_steps] > 0),
            "frequency": has_task | (self.user[:, _USER.processor_steps] > 0),
        }
        matters = offloads.new_empty(len(providers), len(decisions))
        for column, name in enumerate(decisions):
            matters[:, column] = by_name[name]
        return matters

    def link_inputs(self, rows: Tensor, providers: Tensor) -> Tensor:
        """(pairs, _LINK_WIDTH) for each of these pairs of a user and a provider."""
        link = self.links[rows, providers]
        remote_steps = link[:, _LINK.send_steps] + link[:, _LINK.compute_steps]
        waiting_steps = link[:, _LINK.valid] * self.user[rows, _USER.radio_steps]
        remote_load = (waiting_steps + remote_steps) / _deadline(self.user)[rows]
        return _compressed([link[:, _LINK_INPUTS], torch.stack([remote_steps, remote_load], 1)])


def _deadline(user: Tensor) -> Tensor:
    """The new task's deadline in the queues' unit, five steps. Without a task it is infinite."""
    return torch.where(user[:, _USER.has_task] > 0, 2 * user[:, _USER.deadline], torch.inf)


def _compressed(parts: list[Tensor]) -> Tensor:
    """Joined columns, on a scale that keeps those of a much busier world near the usual ones."""
    return (2 * torch.cat(parts, 1)).log1p()


class DeviceNetwork(nn.Module):
    """Gives some numbers for each open provider of each user. The first is the provider's score.

    Args:
        extra: The number of further inputs that `heads` gets for each provider.
    """

    actions: str
    """The kind of actions that `best_actions` gives."""

    def __init__(self, hidden: int, decisions: Sequence[str], outputs: int, extra: int = 0) -> None:
        super().__init__()
        self.decisions = tuple(decisions)
        self.layers = nn.Sequential(
            nn.Linear(_USER_WIDTH + _LINK_WIDTH + extra, hidden),
            nn.ReLU(),
            mlp(hidden, hidden, outputs),
        )

    def heads(self, sight: Sight, extra: Tensor | None = None) -> Tensor:
        """(users, 7, outputs). A closed provider has the score `MASKED`, and otherwise zeros."""
        is_open = sight.is_open()
        rows, providers = is_open.nonzero(as_tuple=True)
        inputs = [sight.user_inputs[rows], sight.link_inputs(rows, providers)]
        if extra is not None:
            inputs.append(extra[rows, providers])
        outputs = self.layers(torch.cat(inputs, 1))
        heads = outputs.new_zeros(*is_open.shape, outputs.shape[1])
        heads[..., 0] = MASKED
        heads[rows, providers] = outputs
        return heads

    def best_actions(self, observations: Tensor) -> Any:
        """Each user's best action, as the environment with this network's `actions` takes it."""
        raise NotImplementedError


class HybridNetwork(DeviceNetwork):
    """For PPO: each provider's logit, and the means of the levels that go with it."""

    actions = "hybrid"
    offsets: Tensor

    def __init__(self, hidden: int, decisions: Sequence[str]) -> None:
        super().__init__(hidden, decisions, outputs=1 + len(decisions))
        # Share and frequency start at about three quarters, as half would drop most tasks.
        offsets = [0.0 if name == "power" else 1.0 for name in decisions]
        self.register_buffer("offsets", torch.tensor(offsets), persistent=False)

    def forward(self, sight: Sight) -> tuple[Tensor, Tensor]:
        """(users, 7) logits, and (users, 7, decisions) means."""
        heads = self.heads(sight)
        means = (1 + 2 * _MARGIN) * (heads[..., 1:] + self.offsets).sigmoid() - _MARGIN
        return heads[..., 0], means

    def best_actions(self, observations: Tensor) -> dict[str, np.ndarray]:
        logits, means = self(Sight.of(observations))
        providers = logits.argmax(1)
        levels = of_provider(means, providers)
        return {"provider": providers.cpu().numpy(), "levels": levels.cpu().numpy()}


class BoxNetwork(DeviceNetwork):
    """For MADDPG: each provider's score, and the levels that go with it, before any bounds."""

    actions = "box"

    def __init__(self, hidden: int, decisions: Sequence[str]) -> None:
        super().__init__(hidden, decisions, outputs=1 + len(decisions))

    def forward(self, sight: Sight) -> tuple[Tensor, Tensor]:
        heads = self.heads(sight)
        return heads[..., 0], heads[..., 1:]

    def best_actions(self, observations: Tensor) -> np.ndarray:
        scores, levels = self(Sight.of(observations))
        providers = scores.argmax(1)
        return as_box(providers, of_provider(levels, providers).tanh()).cpu().numpy()


class DiscreteNetwork(DeviceNetwork):
    """For DQN: an action's value is its provider's, plus a term for each of its levels."""

    actions = "discrete"
    terms: Tensor

    def __init__(self, hidden: int, decisions: Sequence[str]) -> None:
        table = discrete_table(decisions)
        combinations = table[table["action"] == LOCAL]
        terms = [np.ones(len(combinations))]
        for name in decisions:
            for level in DISCRETE_LEVELS[name]:
                has_level = combinations[name] == level
                terms.append(np.where(has_level, 0.1, 0.0))  # A level changes little.
        super().__init__(hidden, decisions, outputs=len(terms))
        self.register_buffer("terms", torch.tensor(np.array(terms)).float(), persistent=False)
        self._local_repeats = np.flatnonzero(combinations["share"] != 1).tolist()

    def forward(self, observations: Tensor) -> Tensor:
        values = (self.heads(Sight.of(observations)) @ self.terms).flatten(1)
        values[:, self._local_repeats] = MASKED  # A local task has no share.
        return values

    def best_actions(self, observations: Tensor) -> np.ndarray:
        return self(observations).argmax(1).cpu().numpy()


class DeviceValue(nn.Module):
    """PPO's value of a user's state, from its own inputs and the mean of its open links."""

    def __init__(self, hidden: int) -> None:
        super().__init__()
        inputs = _USER_WIDTH + len(_LINK)
        self.layers = nn.Sequential(nn.Linear(inputs, hidden), nn.ReLU(), mlp(hidden, hidden, 1))

    def forward(self, sight: Sight) -> Tensor:
        sums = sight.links.sum(1)
        count = sums[:, _LINK.valid, None]
        means = sums / count.clamp(min=1)
        means[:, _LINK.valid] = count[:, 0] / 3
        return self.layers(torch.cat([sight.user_inputs, _compressed([means])], 1))


class DeviceCritic(nn.Module):
    """MADDPG's Q of each of a user's providers, given its levels there and what the others do.

    The others are pooled by provider, so its size does not depend on the population.
    """

    def __init__(self, hidden: int, decisions: Sequence[str]) -> None:
        super().__init__()
        self.network = DeviceNetwork(hidden, decisions, outputs=1, extra=len(decisions) + 2)

    def forward(self, sight: Sight, levels: Tensor, others: Tensor) -> Tensor:
        """(users, 7). `levels` is (users, 7, decisions), and `others` from `others_at`."""
        return self.network.heads(sight, torch.cat([levels, others], -1))[..., 0]


def others_at(sight: Sight, numbers: Tensor, chosen: Tensor) -> Tensor:
    """(users, 7, 2) how many other users send a new task to each provider, and for how long.

    Args:
        numbers: (steps, users in a step, 7) the number of each provider, or -1.
        chosen: (users,) each user's choice among the 7.
    """
    picks = functional.one_hot(chosen, ACTIONS) * sight.links[..., _LINK.valid]
    brought = torch.stack([picks / 2, picks * sight.links[..., _LINK.send_steps]], -1)
    brought = brought.view(len(numbers), -1, 2)
    index = (numbers + 1).view(len(numbers), -1, 1).expand(-1, -1, 2)
    totals = brought.new_zeros(len(numbers), int(index.max()) + 1, 2).scatter_add(1, index, brought)
    return (totals.gather(1, index) - brought).view(-1, ACTIONS, 2).relu().log1p()


def of_provider(values: Tensor, providers: Tensor) -> Tensor:
    """From (users, 7, …), each user's entry for its provider."""
    return values[torch.arange(len(providers), device=providers.device), providers]


def as_box(providers: Tensor, levels: Tensor) -> Tensor:
    """The box actions that choose these providers, with these levels from -1 to 1."""
    return torch.cat([2 * functional.one_hot(providers, ACTIONS) - 1, levels], 1)
