"""The stages at which an agent can learn. All that the other packages know of one is its record."""

from typing import NamedTuple

from fusion_envs import flight, offline, online
from fusion_envs.engine.plugins import DEFAULT_METHODS
from fusion_envs.flight.batch import FlightBatch
from fusion_envs.offline.env import OfflineEnv
from fusion_envs.online.batch import OnlineBatch


class Stage(NamedTuple):
    role: str  # The kind of method whose part the agent plays.
    environment: type  # It takes a scenario, a trace, a reward and the other roles' methods.
    rewards: tuple[str, ...]
    metric: str  # What that kind of method is judged by.
    unit: str  # What a step of training is.
    steps_per_second: float  # Of training, roughly.
    scenario: str = "default"

    @property
    def reference(self) -> str:
        return DEFAULT_METHODS[self.role]


STAGES = {
    "online": Stage("scheduler", OnlineBatch, online.REWARDS, "welfare", "user-steps", 50_000),
    "offline": Stage("planner", OfflineEnv, offline.REWARDS, "gain", "decisions", 700),
    "flight": Stage("pilot", FlightBatch, flight.REWARDS, "gain", "swarm-steps", 15_000, "flight"),
}
