"""The policies through which SB3's PPO trains a network of ours, each with its critic."""

from collections.abc import Sequence
from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.distributions import Normal
from torch.nn import functional
from torch.optim import Adam

from fusion_agents.algorithms.learner import Setup
from fusion_agents.networks.devices import DeviceValue, Sight, of_provider
from fusion_agents.networks.scorers import MASKED, FlatCritic
from fusion_agents.networks.swarms import length

_FIRST_SPREAD = (0.4, 0.4, 1.7)
"""The noise at the start, as the standard deviations of a swarm's east, north and home."""
_FIRST_LEVEL_SPREAD = 0.2
"""The same for each of a user's levels."""
_PUPILS_NOISE = 0.5
"""A learner with a teacher starts with this share of the noise, as it has less to find out."""
_LEVEL_WEIGHT = 10.0
"""In imitation, the weight of a squared error in a level, beside a wrong choice."""
_VELOCITY_WEIGHT = 3.0
"""The same for the length of an error in a velocity."""


class AsItIs(BaseFeaturesExtractor):
    """Hands the observation on unchanged: a `Scorer` needs its structure."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, features_dim=1)

    def forward(self, observation: Any) -> Any:
        return observation


class OwnNetworks(BasePolicy):
    """An actor and a critic of ours, in place of those that SB3's policies would build."""

    def __init__(
        self,
        observation_space: Any,
        action_space: Any,
        lr_schedule: Schedule,
        setup: Setup,
        settings: Any,
        **options: Any,
    ) -> None:
        self._setup = setup
        self._settings = settings
        super().__init__(
            observation_space, action_space, lr_schedule, features_extractor_class=AsItIs, **options
        )

    def _build(self, lr_schedule: Schedule) -> None:
        actor = self._setup.network(self._settings)
        critic = self._new_critic(self._settings.critic_hidden or self._settings.hidden)
        self.mlp_extractor: Any = nn.ModuleDict({"actor": actor, "critic": critic})
        if isinstance(self.action_space, spaces.Box):
            spread = torch.tensor(self._first_spread(actor))
            if self._setup.stage.role in self._setup.teachers:
                spread *= _PUPILS_NOISE
            self.log_std = nn.Parameter(spread.log())
        self.optimizer = Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def _first_spread(self, actor: Any) -> Sequence[float]:
        """Where actions have numbers, the standard deviation of each at the start."""
        raise NotImplementedError

    def difference_from(self, obs: Any, taught: Tensor) -> tuple[Tensor, Tensor]:
        """How far the actor is from a teacher's actions, as a loss; and the critic's values."""
        raise NotImplementedError

    def _new_critic(self, hidden: int) -> nn.Module:
        """Unless a subclass knows better, it is a network like the actor."""
        return self._setup.network(self._settings.replace(hidden=hidden))

    def predict_values(self, obs: Any) -> Tensor:
        _, values = self._outputs(obs)
        return values

    def _outputs(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The actor's outputs and the critic's values."""
        actor, critic = self.mlp_extractor.values()
        return actor(obs), critic.value(obs)


class SteeringPolicy(OwnNetworks, ActorCriticPolicy):
    """Normal noise around the actor's action."""

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        normal, values = self._normal_and_values(obs)
        actions = normal.mean if deterministic else normal.sample()
        return actions, values, normal.log_prob(actions).sum(1)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        normal, values = self._normal_and_values(obs)
        return values, normal.log_prob(actions).sum(1), normal.entropy().sum(1)

    def difference_from(self, obs: Any, taught: Tensor) -> tuple[Tensor, Tensor]:
        means, values = self._outputs(obs)
        goes_home = (taught[:, 2] > 0).float()
        about_home = functional.binary_cross_entropy_with_logits(means[:, 2], goes_home)
        # A squared error would teach a swarm that is unsure of its site to creep between two.
        errors = length(means[:, :2] - taught[:, :2])[:, 0] * (1 - goes_home)
        return about_home + _VELOCITY_WEIGHT * errors.mean(), values

    def _first_spread(self, actor: Any) -> Sequence[float]:
        return _FIRST_SPREAD

    def _normal_and_values(self, obs: Any) -> tuple[Normal, Tensor]:
        means, values = self._outputs(obs)
        return Normal(means, self.log_std.exp(), validate_args=False), values


class ScoringPolicy(OwnNetworks, MaskableActorCriticPolicy):
    """The actor masks its own scores, so SB3's slow distributions are not needed."""

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_chances, values = self._log_chances_and_values(obs)
        actions = log_chances.argmax(1) if deterministic else _sample(log_chances)
        return actions, values, log_chances.gather(1, actions[:, None])[:, 0]

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_chances, values = self._log_chances_and_values(obs)
        entropy = -(log_chances.exp() * log_chances).sum(1)
        return values, log_chances.gather(1, actions[:, None])[:, 0], entropy

    def difference_from(self, obs: Any, taught: Tensor) -> tuple[Tensor, Tensor]:
        log_chances, values = self._log_chances_and_values(obs)
        of_taught = log_chances.gather(1, taught.long())[:, 0]
        is_closed = of_taught < MASKED / 2  # Such an action does what action 0 does.
        return -torch.where(is_closed, log_chances[:, 0], of_taught).mean(), values

    def _log_chances_and_values(self, obs: Any) -> tuple[Tensor, Tensor]:
        scores, values = self._outputs(obs)
        return scores.log_softmax(1), values


class UserPolicy(ScoringPolicy):
    """For the online stage."""

    def _new_critic(self, hidden: int) -> nn.Module:
        if not self._settings.critic_hidden:
            return super()._new_critic(hidden)
        return FlatCritic(spaces.flatdim(self.observation_space), hidden)


class HybridPolicy(OwnNetworks, ActorCriticPolicy):
    """A provider by its logit, and then normal noise around the levels that go with it.

    A level that can have no effect is left out of the likelihood, where it would only add noise.
    """

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        sight, log_chances, means = self._distribution(obs)
        providers = log_chances.argmax(1) if deterministic else _sample(log_chances)
        normal = self._normal(means, providers)
        levels = normal.mean if deterministic else normal.sample()
        actions = torch.cat([providers[:, None], levels], 1)
        log_chance = of_provider(log_chances, providers)
        log_chance += self._sum_of(normal.log_prob(levels), sight, providers)
        return actions, self._values(sight), log_chance

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        sight, log_chances, means = self._distribution(obs)
        providers = actions[:, 0].long()
        levels = actions[:, 1:]
        of_levels = self._sum_of(self._normal(means, providers).log_prob(levels), sight, providers)
        entropy = -(log_chances.exp() * log_chances).sum(1)
        return self._values(sight), of_provider(log_chances, providers) + of_levels, entropy

    def difference_from(self, obs: Any, taught: Tensor) -> tuple[Tensor, Tensor]:
        sight, log_chances, means = self._distribution(obs)
        providers = taught[:, 0].long()
        levels = taught[:, 1:]
        squares = self._sum_of((of_provider(means, providers) - levels).square(), sight, providers)
        difference = _LEVEL_WEIGHT * squares - of_provider(log_chances, providers)
        return difference.mean(), self._values(sight)

    def predict_values(self, obs: Any) -> Tensor:
        return self._values(Sight.of(obs))

    def _new_critic(self, hidden: int) -> nn.Module:
        return DeviceValue(hidden)

    def _values(self, sight: Sight) -> Tensor:
        return self.mlp_extractor["critic"](sight)

    def _first_spread(self, actor: Any) -> Sequence[float]:
        return [_FIRST_LEVEL_SPREAD] * len(actor.decisions)

    def _distribution(self, obs: Tensor) -> tuple[Sight, Tensor, Tensor]:
        sight = Sight.of(obs)
        logits, means = self.mlp_extractor["actor"](sight)
        return sight, logits.log_softmax(1), means

    def _normal(self, means: Tensor, providers: Tensor) -> Normal:
        return Normal(of_provider(means, providers), self.log_std.exp(), validate_args=False)

    def _sum_of(self, terms: Tensor, sight: Sight, providers: Tensor) -> Tensor:
        """Each user's sum over the levels that can have an effect."""
        return (terms * sight.matters(providers, self.mlp_extractor["actor"].decisions)).sum(1)


def _sample(log_chances: Tensor) -> Tensor:
    """With Gumbel noise added, the largest entry of a row is a sample of its softmax."""
    gumbel = -torch.empty_like(log_chances).exponential_().log_()
    return (log_chances + gumbel).argmax(1)
