"""sb3-contrib's MaskablePPO, with a `Scorer` as actor and another as critic."""

from typing import Any

from sb3_contrib import MaskablePPO
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from stable_baselines3.common.type_aliases import Schedule
from torch import Tensor, nn
from torch.optim import Adam

from fusion_agents.choices import ChoiceRollouts
from fusion_agents.hyperparameters import PpoSettings
from fusion_agents.learner import Sb3Learner, Setup
from fusion_agents.networks import Shape


class AsItIs(BaseFeaturesExtractor):
    """Hands the observation on unchanged: a `Scorer` needs its structure."""

    def __init__(self, observation_space: Any) -> None:
        super().__init__(observation_space, features_dim=1)

    def forward(self, observation: Any) -> Any:
        return observation


class ActorCritic(nn.Module):
    """Stands where SB3 has its hidden layers, but yields the logits and the value themselves."""

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.actor, self.critic = shape.network(), shape.network()

    def forward(self, observation: Any) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observation), self.forward_critic(observation)

    def forward_actor(self, observation: Any) -> Tensor:
        return self.actor(observation)

    def forward_critic(self, observation: Any) -> Tensor:
        return self.critic.value(observation)


class ScoringPolicy(MaskableActorCriticPolicy):
    def __init__(self, *spaces_and_rate: Any, shape: Shape) -> None:
        self._shape = shape
        super().__init__(*spaces_and_rate, features_extractor_class=AsItIs)  # type: ignore[misc]

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor: Any = ActorCritic(self._shape)
        self.action_net: Any = nn.Identity()
        self.value_net: Any = nn.Identity()
        self.optimizer = Adam(self.parameters(), lr_schedule(1), eps=1e-5, fused=True)


def make_ppo(setup: Setup, settings: PpoSettings) -> Sb3Learner:
    env, shape = setup.vec_env(settings.envs), setup.shape(settings.hidden)
    n_steps = max(2, round(settings.rollout_steps / env.num_envs))
    rollout = n_steps * env.num_envs
    # Equal batches: a short last one would have unreliable advantages.
    batch_size = rollout // max(1, round(rollout / settings.batch_size))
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
        policy_kwargs={"shape": shape},
        rollout_buffer_class=ChoiceRollouts if shape.extended and shape.stage == "online" else None,
        seed=setup.seed,
        device=setup.device,
    )
    model.lr_schedule = lambda _: settings.learning_rate_at(model.num_timesteps)
    policy: Any = model.policy
    return Sb3Learner(model, policy.mlp_extractor.actor, setup.steps_done)
