"""MADDPG's central critic for the online stage."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from fusion_agents.networks.scorers import UserNetwork
from fusion_envs.core import columns
from fusion_envs.model import ACTIONS
from fusion_envs.online import BACKLOG_FEATURES, OPTION_FEATURES, PROVIDER_FEATURES, TASK_FEATURES

_TASK = columns(TASK_FEATURES)
_OPTION = columns(OPTION_FEATURES)
_POOLED = 4
"""The number of features that `_others_at_each_option` gives."""


class Slots(NamedTuple):
    """All users of some slots. The first axis is the slot."""

    observations: Tensor  # (slots, users, features)
    providers: Tensor  # (slots, users, 7)
    state: Tensor  # (slots, providers, features)


class CentralCritic(nn.Module):
    """Q of each of a user's actions, given the providers' mean state and what the others do.

    The others are pooled by provider, so its size does not depend on the population.
    """

    def __init__(self, hidden: int, extended: bool = False) -> None:
        super().__init__()
        state_features = PROVIDER_FEATURES + BACKLOG_FEATURES if extended else PROVIDER_FEATURES
        self.network = UserNetwork(hidden, extended, extra=_POOLED + len(state_features))

    def forward(self, slots: Slots, actions: Tensor, rows: Any = ...) -> Tensor:
        """(users, 7) for all users of all slots in one list, or for these rows of it."""
        task, options = self.network.split(slots.observations)
        others = _others_at_each_option(slots, actions, task, options)
        state = slots.state.mean(1)[:, None, None].expand(*options.shape[:3], -1)
        options = torch.cat([options, others, state], -1)
        return self.network((task.flatten(0, 1)[rows], options.flatten(0, 1)[rows]))


def _others_at_each_option(slots: Slots, actions: Tensor, task: Tensor, options: Tensor) -> Tensor:
    """The other users who ask for each option's provider, divided by the provider's seats.

    They are told by four sums: their number, that of MUs among them, their weights and values.
    """
    chosen = functional.one_hot(actions, ACTIONS)[..., 1:, None] * options[..., [_OPTION.valid]]
    weight = (task[..., _TASK.cycles] * task[..., _TASK.urgency]).sqrt()
    traits = torch.stack([torch.ones_like(weight), task[..., _TASK.machine], weight], -1)
    traits = traits[:, :, None].expand(*options.shape[:3], -1)
    traits = torch.cat([traits, options[..., [_OPTION.value]]], -1)
    brought = (chosen * traits).flatten(1, 2)  # (slots, users · options, 4)

    # An option without a provider brings nothing, so it may as well count for provider 0.
    providers = slots.providers[..., 1:].clamp(min=0).flatten(1)
    index = providers[..., None].expand(-1, -1, _POOLED)
    totals = brought.new_zeros(len(brought), slots.state.shape[1], _POOLED)
    totals = totals.scatter_add(1, index, brought)
    others = (totals.gather(1, index) - brought).unflatten(1, options.shape[1:3])
    seats = options[..., [_OPTION.seats]] * OPTION_FEATURES[_OPTION.seats].unit
    return others / seats.clamp(min=1)
