"""The kinds of network. A run names its own, and all that depends on it is looked up here."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from stable_baselines3.common.vec_env import VecEnv

from fusion_agents.graphs import WithGraph
from fusion_agents.hyperparameters import GnnSettings, Hyperparameters
from fusion_agents.mixing import batch_mix, offline_mix
from fusion_agents.networks import Scorer, StopNetwork, UserNetwork
from fusion_agents.policies import LearnedPilot, LearnedPlanner, LearnedScheduler, PollingScheduler
from fusion_agents.polling import PollingNetwork
from fusion_agents.swarm_networks import SwarmNetwork
from fusion_envs import InputError, Scenario


class Kind(NamedTuple):
    network: Callable[[Any, bool], Scorer]
    """Makes a network from the settings, and from whether the observation is extended."""
    policy: Callable[[Any], Any]
    """Makes a method of a network."""
    environments: Callable[..., VecEnv]
    """Makes the training environments of a mix."""
    variant: Callable[[Scenario], Hashable]
    """What the scenarios of a mix must share. It is true where the observation is extended."""
    mixing_rule: str
    """The end of the message for a mix whose variants differ."""
    waits: bool = False
    """Whether many steps have no choice, once the observation is extended."""

    def build(self, settings: Hyperparameters, scenario: Scenario) -> Scorer:
        return self.network(settings, bool(self.variant(scenario)))

    def check_mix(self, scenarios: Sequence[Scenario]) -> None:
        if not scenarios:
            raise InputError("A mix needs at least one scenario.")
        variants = {self.variant(scenario) for scenario in scenarios}
        if len(variants) > 1:
            raise InputError(f"One network must read the whole mix, so {self.mixing_rule}.")


def _user_network(settings: Hyperparameters, extended: bool) -> Scorer:
    return UserNetwork(settings.hidden, extended=extended)


def _polling_network(settings: GnnSettings, extended: bool) -> Scorer:
    return PollingNetwork(settings.hidden, extended=extended, polls=settings.polls)


def _swarm_network(settings: Hyperparameters, extended: bool) -> Scorer:
    return SwarmNetwork(settings.hidden, steers=settings.actions == "velocity")


def _stop_network(settings: Hyperparameters, extended: bool) -> Scorer:
    return StopNetwork(settings.hidden, extended=extended, additive=settings.additive)


def _recharging_variant(scenario: Scenario) -> tuple[int, int] | None:
    """The settings that shape the offline observation where UAVs recharge."""
    if not scenario.recharge_rounds:
        return None
    return scenario.recharge_rounds, scenario.slots


_USERS = Kind(
    network=_user_network,
    policy=LearnedScheduler,
    environments=batch_mix,
    variant=lambda scenario: scenario.extended,
    mixing_rule=(
        "all or none may have queues, absent tasks or a workload, and so a longer observation"
    ),
    waits=True,
)
NETWORK_KINDS = {
    "users": _USERS,
    "polls": _USERS._replace(
        network=_polling_network, policy=PollingScheduler, environments=WithGraph
    ),
    "swarms": Kind(
        network=_swarm_network,
        policy=LearnedPilot,
        environments=batch_mix,
        variant=lambda scenario: scenario.flight,
        mixing_rule="all need flight",
    ),
    "stops": Kind(
        network=_stop_network,
        policy=LearnedPlanner,
        environments=offline_mix,
        variant=_recharging_variant,
        mixing_rule="where UAVs recharge, all need the same recharge_rounds and slots",
    ),
}
