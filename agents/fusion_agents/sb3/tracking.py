"""The SB3 callback of a `Tracker`."""

from collections.abc import Callable, Sequence
from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from fusion_agents.sb3.vec_env import Rows
from fusion_envs import as_allocator, as_pilot, as_planner, as_scheduler

_ADAPTERS: dict[str, Callable[..., Any]] = {
    "scheduler": as_scheduler,
    "planner": as_planner,
    "pilot": as_pilot,
    "allocator": as_allocator,
}


class TrackingCallback(BaseCallback):
    """It records between two rollouts, when the model has learned from all its steps so far."""

    def __init__(
        self,
        record: Callable[[int, Any], object],
        roles: Sequence[str],
        every: int,
        adapter: Callable[[Any], Any] | None,
    ) -> None:
        super().__init__()
        self._record = record
        self._roles = roles
        self._every = every
        self._adapter = adapter
        self._recorded_at = 0

    def _on_training_start(self) -> None:
        self._record_now()

    def _on_rollout_start(self) -> None:
        if self.model.num_timesteps // self._every > self._recorded_at // self._every:
            self._record_now()

    def _on_step(self) -> bool:
        return True

    def _on_training_end(self) -> None:
        if self.model.num_timesteps > self._recorded_at:
            self._record_now()

    def _record_now(self) -> None:
        self._recorded_at = self.model.num_timesteps
        if self._adapter:
            method = self._adapter(self.model)
        else:
            method = [self._adapted(role) for role in self._roles]
        self._record(self._recorded_at * self._agents_in_a_timestep(), method)

    def _adapted(self, role: str) -> Any:
        env = self.training_env.unwrapped
        if role == "pilot" and isinstance(env, Rows) and hasattr(env.batch, "swarms"):
            return as_pilot(self.model, view=env.batch.swarms.view)
        return _ADAPTERS[role](self.model)

    def _agents_in_a_timestep(self) -> int:
        """SB3 counts each row of our `VecEnv`s, but a step of `Central` only once."""
        if not self.training_env.has_attr("layout"):
            return 1
        (layout,) = self.training_env.get_attr("layout", indices=0)
        counted = {*self._roles, "servers"} if "allocator" in self._roles else self._roles
        return sum(len(group.names) for group in layout.groups if group.role in counted)
