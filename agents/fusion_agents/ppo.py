"""sb3-contrib's MaskablePPO, with a `Scorer` as its actor."""

from typing import Any

import torch
from gymnasium import spaces
from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.optim import Adam

from fusion_agents.choices import ChoiceRollouts
from fusion_agents.hyperparameters import PpoSettings
from fusion_agents.learner import Sb3Learner, Setup
from fusion_agents.networks import FlatCritic


class AsItIs(BaseFeaturesExtractor):
    """Hands the observation on unchanged: a `Scorer` needs its structure."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, features_dim=1)

    def forward(self, observation: Any) -> Any:
        return observation


class ScoringPolicy(MaskableActorCriticPolicy):
    """The actor masks its own scores, so SB3's slow distributions are not needed."""

    def __init__(self, *spaces_and_rate: Any, setup: Setup, settings: PpoSettings) -> None:
        self._setup, self._settings = setup, settings
        super().__init__(*spaces_and_rate, features_extractor_class=AsItIs)  # type: ignore[misc]

    def _build(self, lr_schedule: Schedule) -> None:
        setup, settings, space = self._setup, self._settings, self.observation_space
        actor, hidden = setup.network(settings), settings.critic_hidden
        if hidden and isinstance(space, spaces.Box):
            critic: nn.Module = FlatCritic(space.shape[0], hidden)
        else:
            critic = setup.network(settings.replace(hidden=hidden or settings.hidden))
        self.mlp_extractor: Any = nn.ModuleDict({"actor": actor, "critic": critic})
        self.optimizer = Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logs = self._log_chances(obs)
        noise = 0 if deterministic else torch.empty_like(logs).exponential_().log_()
        actions = (logs - noise).argmax(1)
        return actions, self.predict_values(obs), logs.gather(1, actions[:, None])[:, 0]

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logs = self._log_chances(obs)
        entropy = -(logs.exp() * logs).sum(1)
        return self.predict_values(obs), logs.gather(1, actions[:, None])[:, 0], entropy

    def predict_values(self, obs: Any) -> Tensor:
        return self.mlp_extractor.critic.value(obs)

    def _log_chances(self, obs: Any) -> Tensor:
        return self.mlp_extractor.actor(obs).log_softmax(1)


def make_ppo(setup: Setup, settings: PpoSettings) -> Sb3Learner:
    env = setup.vec_env(settings.envs)
    n_steps = max(2, round(settings.rollout_steps / env.num_envs))
    rollout = n_steps * env.num_envs
    # Equal batches: a short last one would have unreliable advantages, and one of a row has none.
    batch_size = max(2, rollout // max(1, round(rollout / settings.batch_size)))
    while rollout % batch_size:
        batch_size += 1
    model = MaskablePPO(
        ScoringPolicy,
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
        rollout_buffer_class=ChoiceRollouts if setup.has_waiting_steps else None,
        seed=setup.seed,
        device=setup.device,
    )
    model.lr_schedule = lambda _: settings.learning_rate_at(model.num_timesteps)
    policy: Any = model.policy
    return Sb3Learner(model, policy.mlp_extractor.actor, setup.steps_done)
