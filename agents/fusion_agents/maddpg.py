"""MADDPG for discrete actions: one actor shared by all users, and a central critic."""

import copy
from collections import deque
from collections.abc import Sequence
from itertools import cycle
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from stable_baselines3.common.utils import get_device, polyak_update, update_learning_rate
from torch import Tensor, nn
from torch.nn import functional

from fusion_agents.choices import has_choice, worth_learning
from fusion_agents.dqn import explore
from fusion_agents.hyperparameters import MaddpgSettings
from fusion_agents.learner import Setup
from fusion_agents.networks import MASKED, UserNetwork
from fusion_agents.vec_env import member_seed
from fusion_envs import OnlineBatch
from fusion_envs.core import columns
from fusion_envs.model import ACTIONS
from fusion_envs.online import BACKLOG_FEATURES, OPTION_FEATURES, PROVIDER_FEATURES, TASK_FEATURES

_TASK, _OPTION = columns(TASK_FEATURES), columns(OPTION_FEATURES)
_POOLED = 4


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
        state = len(PROVIDER_FEATURES + BACKLOG_FEATURES * extended)
        self.network = UserNetwork(hidden, extended, extra=_POOLED + state)

    def forward(self, slots: Slots, actions: Tensor, rows: Any = ...) -> Tensor:
        """(users, 7) for all users of all slots in one list, or for these rows of it."""
        task, options = self.network.split(slots.observations)
        others = _others_at_each_option(slots, actions, task, options)
        state = slots.state.mean(1)[:, None, None].expand(*options.shape[:3], -1)
        options = torch.cat([options, others, state], -1)
        return self.network((task.flatten(0, 1)[rows], options.flatten(0, 1)[rows]))


def _others_at_each_option(slots: Slots, actions: Tensor, task: Tensor, options: Tensor) -> Tensor:
    """For each seat of an option: the other users, MUs, weight and value that ask for it."""
    chosen = functional.one_hot(actions, ACTIONS)[..., 1:, None] * options[..., [_OPTION.valid]]
    weight = (task[..., _TASK.cycles] * task[..., _TASK.urgency]).sqrt()
    traits = torch.stack([torch.ones_like(weight), task[..., _TASK.machine], weight], -1)
    traits = traits[:, :, None].expand(*options.shape[:3], -1)
    own = (chosen * torch.cat([traits, options[..., [_OPTION.value]]], -1)).flatten(1, 2)
    index = slots.providers[..., 1:].clamp(min=0).flatten(1)[..., None].expand(-1, -1, _POOLED)
    totals = own.new_zeros(len(own), slots.state.shape[1], _POOLED).scatter_add(1, index, own)
    others = (totals.gather(1, index) - own).unflatten(1, options.shape[1:3])
    seats = options[..., [_OPTION.seats]] * OPTION_FEATURES[_OPTION.seats].unit
    return others / seats.clamp(min=1)


class Transitions(NamedTuple):
    slots: Slots
    actions: Tensor
    rewards: Tensor
    following: Slots
    goes_on: Tensor  # (slots, 1): 0 after an episode's last slot


class Experience:
    """One scenario's episodes, and the replay of their slots."""

    def __init__(self, batch: OnlineBatch, seed: int, steps: int, device: torch.device) -> None:
        self.batch, self._device = batch, device
        self.replay: deque[Transitions] = deque(
            maxlen=max(batch.num_envs, steps // batch.num_users)
        )
        self._see(*batch.reset(seed=seed))

    def step(self, actions: np.ndarray) -> None:
        before = self.now
        observations, rewards, terminated, _, info = self.batch.step(actions)
        if terminated.item(0):
            observations, info = self.batch.reset()
        self._see(observations, info)
        acted, paid, goes_on = map(self._tensor, (actions, rewards, ~terminated[:, :1]))
        for e in range(self.batch.num_envs):
            slot, following = (Slots(*(part[e] for part in slots)) for slots in (before, self.now))
            self.replay.append(Transitions(slot, acted[e], paid[e], following, goes_on[e]))

    def sample(self, users: int, random: np.random.Generator) -> Transitions:
        """Whole slots, with about that many users in all."""
        picks = random.integers(len(self.replay), size=max(1, round(users / self.batch.num_users)))
        return torch.utils.data.default_collate([self.replay[i] for i in picks])

    def _see(self, observations: np.ndarray, info: dict[str, np.ndarray]) -> None:
        providers = self.batch.scenario.providers
        blocks = np.split(self.batch.state(), [providers * len(PROVIDER_FEATURES)], axis=1)
        state = np.concatenate(
            [b.reshape(len(b), providers, b.shape[1] // providers) for b in blocks], axis=2
        )
        self.now = Slots(*map(self._tensor, (observations, self.batch.option_providers(), state)))
        self.masks = info["action_mask"]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._device)


class Maddpg:
    """Replays whole slots, because the critic needs every user's action."""

    def __init__(self, setup: Setup, settings: MaddpgSettings) -> None:
        torch.manual_seed(setup.seed)
        self.settings, self.steps, device = settings, setup.steps_done, get_device(setup.device)
        self.scorer = setup.network(settings)
        self.critic = CentralCritic(settings.hidden, self.scorer.extended)
        self.target_actor, self.target_critic = map(copy.deepcopy, (self.scorer, self.critic))
        self.networks: nn.Module = nn.ModuleList(
            [self.scorer, self.critic, self.target_actor, self.target_critic]
        ).to(device)
        self.optimizers: Sequence[torch.optim.Optimizer] = [
            torch.optim.Adam(network.parameters(), fused=True)
            for network in (self.scorer, self.critic)
        ]
        batches = setup.vec_env(settings.envs).batches
        kept = settings.buffer_steps // len(batches)
        self.experiences = [
            Experience(batch, member_seed(setup.seed, n), kept, device)
            for n, batch in enumerate(batches)
        ]
        self._turns, self._random = cycle(self.experiences), np.random.default_rng(setup.seed)
        self._replays_due = 0.0

    def learn(self, until: int) -> dict[str, float]:
        settings, losses = self.settings, {}
        while self.steps < until:
            new_steps = sum(map(self._collect, self.experiences))
            self.steps += new_steps
            if self.steps < settings.warm_up_steps:
                continue
            for optimizer in self.optimizers:
                update_learning_rate(optimizer, settings.learning_rate_at(self.steps))
            self._replays_due += settings.replay_ratio * new_steps
            while self._replays_due >= settings.batch_size:
                replayed = next(self._turns).sample(settings.batch_size, self._random)
                self._replays_due -= replayed.actions.numel()
                losses = self._update(replayed)
            polyak_update(self.scorer.parameters(), self.target_actor.parameters(), settings.tau)
            polyak_update(self.critic.parameters(), self.target_critic.parameters(), settings.tau)
        return losses

    def _collect(self, experience: Experience) -> int:
        with torch.no_grad():
            sampled = self._gumbel(_logits(self.scorer, experience.now)).argmax(-1).cpu().numpy()
        rate = self.settings.exploration_at(self.steps)
        experience.step(explore(sampled, experience.masks, rate, self._random))
        return sampled.size

    def _update(self, replayed: Transitions) -> dict[str, float]:
        observations, rows = replayed.slots.observations.flatten(0, 1), cast(Any, ...)
        if self.scorer.extended:
            rows = worth_learning(has_choice(observations).cpu().numpy())
        values = self.critic(replayed.slots, replayed.actions, rows)
        taken = _of(values, replayed.actions.flatten()[rows])
        critic_loss = functional.mse_loss(taken, self.target(replayed).flatten()[rows])

        # Straight-through Gumbel-softmax: the critic sees a one-hot action, and the gradient flows
        # through its softmax. The others act anew too. All share the actor, so against their
        # replayed actions all would flee a crowd that has already left, and the policy would swing.
        logits = self.scorer(observations[rows])
        is_open, chosen = logits > MASKED, self._gumbel(logits)
        with torch.no_grad():
            actions = torch.zeros_like(replayed.actions)
            actions.view(-1)[rows] = chosen.argmax(-1)
            values = self.critic(replayed.slots, actions, rows)
        gain = (chosen * (values - values[..., :1]) * is_open).sum(-1).mean()
        spread = ((logits - logits[..., :1]) * is_open).square().mean()
        actor_loss = self.settings.logit_penalty * spread - gain

        for optimizer, loss in zip(self.optimizers, (actor_loss, critic_loss), strict=True):
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
        return {"train/loss": critic_loss.item(), "train/actor_loss": actor_loss.item()}

    @torch.no_grad()
    def target(self, replayed: Transitions) -> Tensor:
        """r + γ·Q'(s', a'), where every user takes the target actor's action."""
        if self.settings.gamma == 0:
            return replayed.rewards
        actions = _logits(self.target_actor, replayed.following).argmax(-1)
        future = _of(self.target_critic(replayed.following, actions), actions.flatten())
        return replayed.rewards + self.settings.gamma * replayed.goes_on * future.view_as(actions)

    def _gumbel(self, logits: Tensor) -> Tensor:
        return functional.gumbel_softmax(logits, self.settings.temperature, hard=True)


def _logits(actor: nn.Module, slots: Slots) -> Tensor:
    return actor(slots.observations.flatten(0, 1)).unflatten(0, slots.observations.shape[:2])


def _of(values: Tensor, actions: Tensor) -> Tensor:
    return values.gather(-1, actions[..., None])[..., 0]
