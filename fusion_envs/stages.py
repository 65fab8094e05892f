"""The stages at which an agent can learn. All that the other packages know of one is its record."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from fusion_envs import flight, offline, online, resources
from fusion_envs.flight.batch import FlightBatch
from fusion_envs.joint.batch import JointBatch
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.online.batch import OnlineBatch
from fusion_envs.resources.batch import ResourcesBatch

NEVER_IMPROVED = "No checkpoint beat the untrained policy, so the run stands for that policy."


def best_point(curve: Sequence[Mapping[str, float]]) -> Mapping[str, float]:
    """The first checkpoint with the highest score, or without scores the highest welfare."""
    return max(curve, key=lambda point: point.get("score", point["welfare"]))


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
        further_roles: Those that the agents play beside `role`.
    """

    role: str
    environment: Callable[..., Any]
    rewards: tuple[str, ...]
    metric: str
    unit: str
    steps_per_second: float
    scenario: str = "default"
    further_roles: tuple[str, ...] = ()

    @property
    def roles(self) -> tuple[str, ...]:
        return self.role, *self.further_roles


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
        steps_per_second=33_000,
        scenario="resources",
    ),
    "joint": Stage(
        role="allocator",
        environment=JointBatch,
        rewards=resources.REWARDS,
        metric="cost",
        unit="agent-steps",
        steps_per_second=11_000,
        scenario="joint",
        further_roles=("pilot",),
    ),
}
