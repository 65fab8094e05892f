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
from fusion_agents.networks import FlatCritic, UserNetwork
from fusion_agents.polling import HEARD, LINKS, PollingNetwork

_FIRST_SPREAD = 0.4, 0.4, 1.7


class AsItIs(BaseFeaturesExtractor):
    """Hands the observation on unchanged: a `Scorer` needs its structure."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, features_dim=1)

    def forward(self, observation: Any) -> Any:
        return observation


class OwnNetworks(BasePolicy):
    """An actor and a critic of ours, in place of those that SB3's policies would build."""

    def __init__(
        self, *spaces_and_rate: Any, setup: Setup, settings: PpoSettings, **options: Any
    ) -> None:
        self._setup, self._settings = setup, settings
        super().__init__(*spaces_and_rate, features_extractor_class=AsItIs, **options)

    def _build(self, lr_schedule: Schedule) -> None:
        setup, settings, space = self._setup, self._settings, cast(Any, self.observation_space)
        actor, hidden = setup.network(settings), settings.critic_hidden
        if isinstance(actor, PollingNetwork):
            critic: nn.Module = FlatCritic(
                space.shape[0] - LINKS + HEARD, hidden or settings.hidden
            )
        elif hidden and isinstance(actor, UserNetwork):
            critic = FlatCritic(space.shape[0], hidden)
        else:
            critic = setup.network(settings.replace(hidden=hidden or settings.hidden))
        self.mlp_extractor: Any = nn.ModuleDict({"actor": actor, "critic": critic})
        if isinstance(self.action_space, spaces.Box):
            self.log_std = nn.Parameter(torch.tensor(_FIRST_SPREAD).log())
        self.optimizer = Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def predict_values(self, obs: Any) -> Tensor:
        return self._outputs(obs)[1]

    def _outputs(self, obs: Any) -> tuple[Tensor, Tensor]:
        """The actor's and the critic's. A polling actor tells its critic what it has heard."""
        actor, critic = self.mlp_extractor.values()
        if not isinstance(actor, PollingNetwork):
            return actor(obs), critic.value(obs)
        scores, heard = actor.poll(obs)
        return scores, critic.value(torch.cat([obs[:, :-LINKS], heard], 1))


class SteeringPolicy(OwnNetworks, ActorCriticPolicy):
    """Normal noise around the actor's action."""

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        spread, values = self._spread(obs)
        actions = spread.mean if deterministic else spread.sample()
        return actions, values, spread.log_prob(actions).sum(1)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        spread, values = self._spread(obs)
        return values, spread.log_prob(actions).sum(1), spread.entropy().sum(1)

    def _spread(self, obs: Any) -> Any:
        means, values = self._outputs(obs)
        return Normal(means, self.log_std.exp(), validate_args=False), values


class ScoringPolicy(OwnNetworks, MaskableActorCriticPolicy):
    """The actor masks its own scores, so SB3's slow distributions are not needed."""

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logs, values = self._log_chances(obs)
        noise = 0 if deterministic else torch.empty_like(logs).exponential_().log_()
        actions = (logs - noise).argmax(1)
        return actions, values, logs.gather(1, actions[:, None])[:, 0]

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logs, values = self._log_chances(obs)
        entropy = -(logs.exp() * logs).sum(1)
        return values, logs.gather(1, actions[:, None])[:, 0], entropy

    def _log_chances(self, obs: Any) -> tuple[Tensor, Tensor]:
        scores, values = self._outputs(obs)
        return scores.log_softmax(1), values


def make_ppo(setup: Setup, settings: PpoSettings) -> Sb3Learner:
    env = setup.vec_env(settings.envs)
    n_steps = max(2, round(settings.rollout_steps / env.num_envs))
    rollout = n_steps * env.num_envs
    # Equal batches: a short last one would have unreliable advantages, and one of a row has none.
    batch_size = max(2, rollout // max(1, round(rollout / settings.batch_size)))
    while rollout % batch_size:
        batch_size += 1
    steers = isinstance(env.action_space, spaces.Box)
    algorithm, policy = cast(Any, (PPO, SteeringPolicy) if steers else (MaskablePPO, ScoringPolicy))
    buffer: dict[str, Any] = (
        {"rollout_buffer_class": ChoiceRollouts} if setup.has_waiting_steps else {}
    )
    if isinstance(env, WithGraph):
        buffer = {"rollout_buffer_class": SlotRollouts, "rollout_buffer_kwargs": {"env": env}}
    model = algorithm(
        policy,
        env,
        n_steps=n_steps,
        batch_size=batch_size,
        n_epochs=settings.epochs,
        gamma=settings.gamma,
        gae_lambda=settings.gae_lambda,
        clip_range=settings.clip_range,
        ent_coef=settings.entropy,
        max_grad_norm=10.0,
        policy_kwargs={"setup": setup, "settings": settings},
        **buffer,
        seed=setup.seed,
        device=setup.device,
    )
    model.lr_schedule = lambda _: settings.learning_rate_at(model.num_timesteps)
    return Sb3Learner(model, model.policy.mlp_extractor.actor, setup.steps_done)
