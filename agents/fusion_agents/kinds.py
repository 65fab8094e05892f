"""The kinds of network. A run names its own, and all that depends on it is looked up here."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from stable_baselines3.common.vec_env import VecEnv

from fusion_agents.graphs import WithGraph
from fusion_agents.hyperparameters import Hyperparameters
from fusion_agents.mixing import batch_mix, offline_mix
from fusion_agents.networks import Scorer, StopNetwork, UserNetwork
from fusion_agents.policies import LearnedPilot, LearnedPlanner, LearnedScheduler, PollingScheduler
from fusion_agents.polling import PollingNetwork
from fusion_agents.swarm_networks import SwarmNetwork
from fusion_envs import InputError, Scenario


class Kind(NamedTuple):
    network: Callable[[Any, bool], Scorer]
    """From the settings, and whether the observation is extended."""
    policy: Callable[[Any], Any]
    """Makes a method of a network."""
    environments: Callable[..., VecEnv]
    variant: Callable[[Scenario], Hashable]
    """What the scenarios of a mix must share. It is true where the observation is extended."""
    mixing_rule: str
    waits: bool = False
    """Whether many steps have no choice, once the observation is extended."""

    def build(self, settings: Hyperparameters, scenario: Scenario) -> Scorer:
        return self.network(settings, bool(self.variant(scenario)))

    def check_mix(self, scenarios: Sequence[Scenario]) -> None:
        if not scenarios:
            raise InputError("A mix needs at least one scenario.")
        if len({*map(self.variant, scenarios)}) > 1:
            raise InputError(f"One network must read the whole mix, so {self.mixing_rule}.")


_USERS = Kind(
    lambda settings, extended: UserNetwork(settings.hidden, extended),
    LearnedScheduler,
    batch_mix,
    lambda scenario: scenario.extended,
    "all or none may have queues, absent tasks or a workload, and so a longer observation",
    waits=True,
)
NETWORK_KINDS = {
    "users": _USERS,
    "polls": _USERS._replace(
        network=lambda settings, extended: PollingNetwork(
            settings.hidden, extended, settings.polls
        ),
        policy=PollingScheduler,
        environments=WithGraph,
    ),
    "swarms": Kind(
        lambda settings, _: SwarmNetwork(settings.hidden, settings.actions == "velocity"),
        LearnedPilot,
        batch_mix,
        lambda scenario: scenario.flight,
        "all need flight",
    ),
    "stops": Kind(
        lambda settings, extended: StopNetwork(settings.hidden, extended, settings.additive),
        LearnedPlanner,
        offline_mix,
        lambda own: own.recharge_rounds and (own.recharge_rounds, own.slots),
        "where UAVs recharge, all need the same recharge_rounds and slots",
    ),
}
