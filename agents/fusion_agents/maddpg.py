"""MADDPG: one actor shared by all agents, and a central critic. Users pick, and swarms steer."""

import copy
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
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
from fusion_agents.networks import MASKED
from fusion_agents.swarm_networks import SwarmCritic
from fusion_agents.user_critic import CentralCritic, Slots
from fusion_agents.vec_env import member_seed
from fusion_envs.online import PROVIDER_FEATURES


class Transitions(NamedTuple):
    slots: Any
    actions: Tensor
    rewards: Tensor
    following: Any
    goes_on: Tensor  # (slots, 1): 0 after an episode's last slot


class Experience:
    """One scenario's episodes, and the replay of their slots.

    Args:
        see: From the batch and its observations to a named tuple of all that the networks read.
    """

    def __init__(
        self, batch: Any, see: Callable[..., Any], seed: int, steps: int, device: torch.device
    ) -> None:
        self.batch, self._seen, self._device = batch, see, device
        self.replay: deque[Transitions] = deque(
            maxlen=max(batch.num_envs, steps // batch.num_agents)
        )
        self._see(*batch.reset(seed=seed))

    def step(self, actions: np.ndarray) -> None:
        before = self.now
        observations, rewards, terminated, _, info = self.batch.step(actions)
        self._see(*self.batch.reset() if terminated.item(0) else (observations, info))
        acted, paid, goes_on = map(self._tensor, (actions, rewards, ~terminated[:, :1]))
        slots, following = (map(type(own), *own) for own in (before, self.now))
        self.replay.extend(map(Transitions, slots, acted, paid, following, goes_on))

    def sample(self, agents: int, random: np.random.Generator) -> Transitions:
        """Whole slots, with about that many agents in all."""
        picks = random.integers(
            len(self.replay), size=max(1, round(agents / self.batch.num_agents))
        )
        return torch.utils.data.default_collate([self.replay[i] for i in picks])

    def _see(self, observations: np.ndarray, info: dict[str, Any]) -> None:
        seen = self._seen(self.batch, observations)
        self.now, self.masks = type(seen)(*map(self._tensor, seen)), info.get("action_mask")

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self._device)


class Maddpg(ABC):
    """Replays whole slots, because the critic needs every agent's action."""

    def __init__(self, setup: Setup, settings: MaddpgSettings) -> None:
        torch.manual_seed(setup.seed)
        self.settings, self.steps, device = settings, setup.steps_done, get_device(setup.device)
        self.scorer = setup.network(settings)
        self.critic = self._new_critic()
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
            Experience(batch, self._see, member_seed(setup.seed, n), kept, device)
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
                self._replays_due -= replayed.rewards.numel()
                losses = self._update(replayed)
            polyak_update(self.scorer.parameters(), self.target_actor.parameters(), settings.tau)
            polyak_update(self.critic.parameters(), self.target_critic.parameters(), settings.tau)
        return losses

    @torch.no_grad()
    def target(self, replayed: Transitions) -> Tensor:
        """r + γ·Q'(s', a'), where every agent takes the target actor's action."""
        if self.settings.gamma == 0:
            return replayed.rewards
        future = self._target_values(replayed.following)
        return replayed.rewards + self.settings.gamma * replayed.goes_on * future

    @torch.no_grad()
    def _collect(self, experience: Experience) -> int:
        experience.step(self._explore(experience, self.settings.exploration_at(self.steps)))
        return experience.batch.num_envs * experience.batch.num_agents

    def _update(self, replayed: Transitions) -> dict[str, float]:
        actor_loss, critic_loss = self._losses(replayed)
        for optimizer, loss in zip(self.optimizers, (actor_loss, critic_loss), strict=True):
            optimizer.zero_grad()
            loss.backward(inputs=optimizer.param_groups[0]["params"])
            optimizer.step()
        return {"train/loss": critic_loss.item(), "train/actor_loss": actor_loss.item()}

    @abstractmethod
    def _new_critic(self) -> nn.Module: ...

    @staticmethod
    @abstractmethod
    def _see(batch: Any, observations: Any) -> Any: ...

    @abstractmethod
    def _explore(self, experience: Experience, rate: float) -> np.ndarray: ...

    @abstractmethod
    def _target_values(self, slots: Any) -> Tensor: ...

    @abstractmethod
    def _losses(self, replayed: Transitions) -> tuple[Tensor, Tensor]:
        """The actor's and the critic's."""


class PickingMaddpg(Maddpg):
    """For discrete actions, by Gumbel-softmax."""

    def _new_critic(self) -> nn.Module:
        return CentralCritic(self.settings.hidden, self.scorer.extended)

    @staticmethod
    def _see(batch: Any, observations: Any) -> Slots:
        providers = batch.scenario.providers
        blocks = np.split(batch.state(), [providers * len(PROVIDER_FEATURES)], axis=1)
        rows = [
            block.reshape(len(block), providers, block.shape[1] // providers) for block in blocks
        ]
        return Slots._make((observations, batch.option_providers(), np.concatenate(rows, axis=2)))

    def _explore(self, experience: Experience, rate: float) -> np.ndarray:
        sampled = self._gumbel(_logits(self.scorer, experience.now)).argmax(-1).cpu().numpy()
        return explore(sampled, cast(np.ndarray, experience.masks), rate, self._random)

    def _target_values(self, slots: Slots) -> Tensor:
        actions = _logits(self.target_actor, slots).argmax(-1)
        return _of(self.target_critic(slots, actions), actions.flatten()).view_as(actions)

    def _losses(self, replayed: Transitions) -> tuple[Tensor, Tensor]:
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
        return self.settings.logit_penalty * spread - gain, critic_loss

    def _gumbel(self, logits: Tensor) -> Tensor:
        return functional.gumbel_softmax(logits, self.settings.temperature, hard=True)


class Swarms(NamedTuple):
    observations: Tensor  # (slots, swarms, features)


class SteeringMaddpg(Maddpg):
    """The original form: a deterministic actor climbs the critic's gradient, and noise explores."""

    def _new_critic(self) -> nn.Module:
        return SwarmCritic(self.settings.hidden)

    @staticmethod
    def _see(batch: Any, observations: Any) -> Swarms:
        return Swarms(observations)

    def _explore(self, experience: Experience, rate: float) -> np.ndarray:
        actions = _bounded(self.scorer(experience.now.observations)).cpu().numpy()
        noise = rate * self._random.standard_normal(actions.shape, np.float32)
        return (actions + noise * np.array([1, 1, 1.5], np.float32)).clip(-1, 1)

    def _target_values(self, slots: Swarms) -> Tensor:
        return _taken(self.target_critic, slots, self.target_actor(slots.observations))

    def _losses(self, replayed: Transitions) -> tuple[Tensor, Tensor]:
        taken = _taken(self.critic, replayed.slots, replayed.actions)
        actions = _bounded(raw := self.scorer(replayed.slots.observations))
        home, flying = self.critic(
            replayed.slots.observations, actions.detach(), actions[..., :2]
        ).unbind(-1)
        # Home is all or nothing, so its number moves by the difference that it would make.
        gain = flying + actions[..., 2] / 2 * (home - flying).detach()
        actor_loss = (self.settings.logit_penalty * raw[..., 2].square() - gain).mean()
        return actor_loss, functional.mse_loss(taken, self.target(replayed))


def make_maddpg(setup: Setup, settings: MaddpgSettings) -> Maddpg:
    return (SteeringMaddpg if settings.actions else PickingMaddpg)(setup, settings)


def _bounded(actions: Tensor) -> Tensor:
    return torch.cat([actions[..., :2], (actions[..., 2:] / 2).tanh()], -1)


def _taken(critic: nn.Module, slots: Swarms, actions: Tensor) -> Tensor:
    home, flying = critic(slots.observations, actions, actions[..., :2]).unbind(-1)
    return torch.where(actions[..., 2] > 0, home, flying)


def _logits(actor: nn.Module, slots: Slots) -> Tensor:
    return actor(slots.observations.flatten(0, 1)).unflatten(0, slots.observations.shape[:2])


def _of(values: Tensor, actions: Tensor) -> Tensor:
    return values.gather(-1, actions[..., None])[..., 0]
