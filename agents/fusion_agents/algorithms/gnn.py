"""PPO with a graph network, in which users poll their providers before they choose."""

from typing import Any

import torch
from gymnasium import spaces
from pydantic import Field
from torch import Tensor, nn

from fusion_agents.algorithms.kinds import USERS
from fusion_agents.algorithms.learner import Algorithm, Sb3Learner, Setup
from fusion_agents.algorithms.ppo import PpoSettings, ppo_on
from fusion_agents.algorithms.ppo_policies import ScoringPolicy
from fusion_agents.algorithms.settings import ONLINE
from fusion_agents.networks.polling import HEARD, LINKS, PollingNetwork
from fusion_agents.networks.scorers import FlatCritic
from fusion_agents.policies import PollingScheduler
from fusion_agents.sb3.graphs import SlotRollouts, WithGraph
from fusion_envs import Scenario


class GnnSettings(PpoSettings):
    polls: int = Field(default=5, ge=0, le=100)


def _defaults(stage: str, scenario: Scenario, imitates: bool) -> dict[str, Any]:
    values = dict(
        ONLINE, learning_rate=3e-3, checkpoints=5, batch_size=960, rollout_steps=3840, epochs=2,
        entropy=0.005, critic_hidden=32,
    )  # fmt: skip
    if scenario.queues:  # `priced` already charges for what a choice costs later steps.
        values.update(
            reward="priced", steps=2_000_000, envs=32, rollout_steps=7680, entropy=0.003,
            checkpoints=4, validation_episodes=4,
        )  # fmt: skip
    if scenario.users >= 400:  # A batch has whole slots, so a rollout takes fewer environments.
        values.update(envs=4, batch_size=1600, rollout_steps=6400)
    return values


class PollingPolicy(ScoringPolicy):
    """The critic reads what the actor has heard, in place of the providers' numbers."""

    def _new_critic(self, hidden: int) -> nn.Module:
        return FlatCritic(spaces.flatdim(self.observation_space) - LINKS + HEARD, hidden)

    def _outputs(self, obs: Any) -> tuple[Tensor, Tensor]:
        actor, critic = self.mlp_extractor.values()
        scores, heard = actor.poll(obs)
        return scores, critic.value(torch.cat([obs[:, :-LINKS], heard], 1))


def _network(settings: GnnSettings, scenario: Scenario) -> nn.Module:
    return PollingNetwork(settings.hidden, extended=scenario.extended, polls=settings.polls)


def make_gnn(setup: Setup, settings: GnnSettings) -> Sb3Learner:
    env = setup.vec_env(settings.envs)
    buffer: Any = {"rollout_buffer_class": SlotRollouts, "rollout_buffer_kwargs": {"env": env}}
    return ppo_on(env, PollingPolicy, setup, settings, **buffer)


_POLLS = USERS._replace(
    name="polls", network=_network, policy=PollingScheduler, environments=WithGraph
)
GNN = Algorithm(
    name="gnn", kinds={"online": _POLLS}, settings=GnnSettings, defaults=_defaults, make=make_gnn
)
