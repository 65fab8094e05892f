"""The kinds of network. An algorithm has one for each of its stages."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from stable_baselines3.common.vec_env import VecEnv
from torch.nn import Module

from fusion_agents.algorithms.settings import Hyperparameters
from fusion_agents.networks.devices import BoxNetwork, DiscreteNetwork, HybridNetwork
from fusion_agents.networks.scorers import StopNetwork, UserNetwork
from fusion_agents.networks.swarms import SwarmNetwork
from fusion_agents.policies import (
    LearnedAllocator,
    LearnedPilot,
    LearnedPlanner,
    LearnedScheduler,
)
from fusion_agents.sb3.mixing import batch_mix, offline_mix
from fusion_envs import InputError, Scenario
from fusion_envs.model import game_of


class Kind(NamedTuple):
    name: str
    """A run stores it as its setting `network`."""
    network: Callable[[Any, Scenario], Module]
    """Makes a network from the settings, for the scenario's observations and actions."""
    policy: Callable[[Any], Any]
    """Makes a method of a network."""
    environments: Callable[..., VecEnv]
    """Makes the training environments of a mix."""
    variant: Callable[[Scenario], Hashable]
    """What the scenarios of a mix must share."""
    mixing_rule: str
    """The end of the message for a mix whose variants differ."""
    waits: bool = False
    """Whether many steps have no choice, once the observation is extended."""

    def check_mix(self, scenarios: Sequence[Scenario]) -> None:
        if not scenarios:
            raise InputError("A mix needs at least one scenario.")
        variants = {self.variant(scenario) for scenario in scenarios}
        if len(variants) > 1:
            raise InputError(f"One network must read the whole mix, so {self.mixing_rule}.")


def _user_network(settings: Hyperparameters, scenario: Scenario) -> Module:
    return UserNetwork(settings.hidden, extended=scenario.extended)


def _swarm_network(settings: Hyperparameters, scenario: Scenario) -> Module:
    return SwarmNetwork(settings.hidden, steers=settings.actions == "velocity")


def _stop_network(settings: Hyperparameters, scenario: Scenario) -> Module:
    recharges = scenario.recharge_rounds > 0
    return StopNetwork(settings.hidden, extended=recharges, additive=settings.additive)


def _device_network(settings: Hyperparameters, scenario: Scenario) -> Module:
    networks = {"hybrid": HybridNetwork, "box": BoxNetwork, "discrete": DiscreteNetwork}
    return networks[str(settings.actions)](settings.hidden, scenario.decisions)


def _recharging_variant(scenario: Scenario) -> tuple[int, int] | None:
    """The settings that shape the offline observation where UAVs recharge."""
    if not scenario.recharge_rounds:
        return None
    return scenario.recharge_rounds, scenario.slots


USERS = Kind(
    name="users",
    network=_user_network,
    policy=LearnedScheduler,
    environments=batch_mix,
    variant=lambda scenario: scenario.extended,
    mixing_rule=(
        "all or none may have queues, absent tasks or a workload, and so a longer observation"
    ),
    waits=True,
)
DEVICES = Kind(
    name="devices",
    network=_device_network,
    policy=LearnedAllocator,
    environments=batch_mix,
    variant=lambda scenario: (game_of(scenario).roles, scenario.decisions),
    mixing_rule="all need device queues, and must agree in decisions and in flight",
)
SWARMS = Kind(
    name="swarms",
    network=_swarm_network,
    policy=LearnedPilot,
    environments=batch_mix,
    variant=lambda scenario: game_of(scenario).roles,
    mixing_rule="all need flight, and all or none may have device queues",
)
STOPS = Kind(
    name="stops",
    network=_stop_network,
    policy=LearnedPlanner,
    environments=offline_mix,
    variant=_recharging_variant,
    mixing_rule="where UAVs recharge, all need the same recharge_rounds and slots",
)
