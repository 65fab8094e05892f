"""SB3's PPO with a `Scorer` as its actor: sb3-contrib's MaskablePPO, unless actions are numbers."""

from typing import Any, cast

import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import PPO
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.distributions import Normal
from torch.optim import Adam

from fusion_agents.choices import ChoiceRollouts
from fusion_agents.graphs import SlotRollouts, WithGraph
from fusion_agents.hyperparameters import PpoSettings
from fusion_agents.learner import Sb3Learner, Setup
from fusion_agents.networks import FlatCritic, Scorer, UserNetwork
from fusion_agents.polling import HEARD, LINKS, PollingNetwork

_FIRST_SPREAD = (0.4, 0.4, 1.7)
"""The noise at the start, as the standard deviations of a swarm's east, north and home."""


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
        settings: PpoSettings,
        **options: Any,
    ) -> None:
        self._setup = setup
        self._settings = settings
        super().__init__(
            observation_space, action_space, lr_schedule, features_extractor_class=AsItIs, **options
        )

    def _build(self, lr_schedule: Schedule) -> None:
        actor = self._setup.network(self._settings)
        critic = self._new_critic(actor)
        self.mlp_extractor: Any = nn.ModuleDict({"actor": actor, "critic": critic})
        if isinstance(self.action_space, spaces.Box):
            self.log_std = nn.Parameter(torch.tensor(_FIRST_SPREAD).log())
        self.optimizer = Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def _new_critic(self, actor: Scorer) -> nn.Module:
        settings = self._settings
        hidden = settings.critic_hidden or settings.hidden
        shape = cast(Any, self.observation_space.shape)
        if isinstance(actor, PollingNetwork):
            return FlatCritic(shape[0] - LINKS + HEARD, hidden)
        if settings.critic_hidden and isinstance(actor, UserNetwork):
            return FlatCritic(shape[0], hidden)
        return self._setup.network(settings.replace(hidden=hidden))

    def predict_values(self, obs: Any) -> Tensor:
        _, values = self._outputs(obs)
        return values

    def _outputs(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The actor's outputs and the critic's values. A polling actor shares what it has heard."""
        actor, critic = self.mlp_extractor.values()
        if not isinstance(actor, PollingNetwork):
            return actor(obs), critic.value(obs)
        scores, heard = actor.poll(obs)
        return scores, critic.value(torch.cat([obs[:, :-LINKS], heard], 1))


class SteeringPolicy(OwnNetworks, ActorCriticPolicy):
    """Normal noise around the actor's action."""

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        normal, values = self._normal_and_values(obs)
        actions = normal.mean if deterministic else normal.sample()
        return actions, values, normal.log_prob(actions).sum(1)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        normal, values = self._normal_and_values(obs)
        return values, normal.log_prob(actions).sum(1), normal.entropy().sum(1)

    def _normal_and_values(self, obs: Any) -> tuple[Normal, Tensor]:
        means, values = self._outputs(obs)
        return Normal(means, self.log_std.exp(), validate_args=False), values


class ScoringPolicy(OwnNetworks, MaskableActorCriticPolicy):
    """The actor masks its own scores, so SB3's slow distributions are not needed."""

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_chances, values = self._log_chances_and_values(obs)
        if deterministic:
            actions = log_chances.argmax(1)
        else:
            # With Gumbel noise added, the largest entry is a sample of the softmax.
            gumbel = -torch.empty_like(log_chances).exponential_().log_()
            actions = (log_chances + gumbel).argmax(1)
        return actions, values, log_chances.gather(1, actions[:, None])[:, 0]

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        log_chances, values = self._log_chances_and_values(obs)
        entropy = -(log_chances.exp() * log_chances).sum(1)
        return values, log_chances.gather(1, actions[:, None])[:, 0], entropy

    def _log_chances_and_values(self, obs: Any) -> tuple[Tensor, Tensor]:
        scores, values = self._outputs(obs)
        return scores.log_softmax(1), values


def make_ppo(setup: Setup, settings: PpoSettings) -> Sb3Learner:
    env = setup.vec_env(settings.envs)
    n_steps = max(2, round(settings.rollout_steps / env.num_envs))
    algorithm: Any
    policy: type[OwnNetworks]
    if isinstance(env.action_space, spaces.Box):
        algorithm = PPO
        policy = SteeringPolicy
    else:
        algorithm = MaskablePPO
        policy = ScoringPolicy
    model = algorithm(
        policy,
        env,
        n_steps=n_steps,
        batch_size=_even_batch_size(n_steps * env.num_envs, settings.batch_size),
        n_epochs=settings.epochs,
        gamma=settings.gamma,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        ent_coef=settings.entropy,
        max_grad_norm=10.0,
        policy_kwargs={"setup": setup, "settings": settings},
        **_buffer_arguments(setup, env),
        seed=setup.seed,
        device=setup.device,
    )
    model.lr_schedule = lambda _: settings.learning_rate_at(model.num_timesteps)
    return Sb3Learner(model, model.policy.mlp_extractor.actor, setup.steps_done)


def _even_batch_size(rollout_rows: int, wanted: int) -> int:
    """A size near the one wanted that divides the rollout into equal batches.

    A short last batch would have unreliable advantages, and a batch of one row has none.
    """
    batches = max(1, round(rollout_rows / wanted))
    size = max(2, rollout_rows // batches)
    while rollout_rows % size != 0:
        size += 1
    return size


def _buffer_arguments(setup: Setup, env: Any) -> dict[str, Any]:
    """The arguments that give SB3 another rollout buffer, where its own does not fit."""
    if isinstance(env, WithGraph):
        return {"rollout_buffer_class": SlotRollouts, "rollout_buffer_kwargs": {"env": env}}
    if setup.has_waiting_steps:
        return {"rollout_buffer_class": ChoiceRollouts}
    return {}
