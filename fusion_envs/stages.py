"""The stages at which an agent can learn. All that the other packages know of one is its record."""

from typing import NamedTuple

from fusion_envs import flight, offline, online, resources
from fusion_envs.engine.plugins import DEFAULT_METHODS
from fusion_envs.flight.batch import FlightBatch
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.online.batch import OnlineBatch
from fusion_envs.resources.batch import ResourcesBatch


class Stage(NamedTuple):
    """A part that an agent can play.

    Attributes:
        role: The kind of method that the agent stands in for.
        environment: Its class, which takes a scenario, a trace, a reward and the other methods.
        rewards: The names of the built-in rewards.
        metric: What a method of this role is judged by.
        unit: What the steps of training count.
        steps_per_second: The rough speed of training.
        scenario: The scenario that is played where none is named.
    """

    role: str
    environment: type
    rewards: tuple[str, ...]
    metric: str
    unit: str
    steps_per_second: float
    scenario: str = "default"

    @property
    def reference(self) -> str:
        """The method that an agent is compared with."""
        return DEFAULT_METHODS[self.role]


STAGES = {
    "online": Stage(
        role="scheduler",
        environment=OnlineBatch,
        rewards=online.REWARDS,
        metric="welfare",
        unit="user-steps",
        steps_per_second=50_000,
    ),
    "offline": Stage(
        role="planner",
        environment=OfflineEnv,
        rewards=offline.REWARDS,
        metric="gain",
        unit="decisions",
        steps_per_second=700,
    ),
    "flight": Stage(
        role="pilot",
        environment=FlightBatch,
        rewards=flight.REWARDS,
        metric="gain",
        unit="swarm-steps",
        steps_per_second=15_000,
        scenario="flight",
    ),
    "resources": Stage(
        role="allocator",
        environment=ResourcesBatch,
        rewards=resources.REWARDS,
        metric="cost",
        unit="user-steps",
        steps_per_second=60_000,
        scenario="resources",
    ),
}
