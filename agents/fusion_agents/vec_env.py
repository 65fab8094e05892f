"""The online stage as a Stable-Baselines3 `VecEnv`."""

from inspect import signature
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from fusion_envs import OnlineBatch
from fusion_envs.core import FixedError


class OnlineVecEnv(VecEnv):
    """Each user of each episode is a row, so any SB3 algorithm trains one policy shared by all.

    It takes the arguments of `OnlineBatch`, and answers `action_masks` for MaskablePPO.
    """

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        batch = self.batch = OnlineBatch(num_envs, **arguments, autoreset=False)
        self.render_mode = batch.render_mode
        rows = batch.num_envs * batch.num_users
        super().__init__(rows, batch.single_observation_space, batch.single_action_space)

    def reset(self) -> np.ndarray:
        observations, info = self.batch.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_options()
        self._reset_seeds()
        return self._rows(observations, info)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = np.asarray(actions)

    def step_wait(self) -> VecEnvStepReturn:
        actions = self._actions
        if actions.size == self.num_envs:
            actions = actions.reshape(self.batch.num_envs, -1)
        observations, rewards, terminated, _, info = self.batch.step(actions)
        rows = self._rows(observations, info)
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if "metrics" in info:
            users = self.batch.num_users
            for e in range(self.batch.num_envs):
                metrics = {name: float(values[e]) for name, values in info["metrics"].items()}
                for row in range(e * users, (e + 1) * users):
                    infos[row] = {"metrics": metrics, "terminal_observation": rows[row]}
            rows = self._rows(*self.batch.reset())
        return rows, rewards.reshape(-1), terminated.reshape(-1), infos

    def action_masks(self) -> np.ndarray:
        """(rows, 7), true for each open action."""
        return self._masks

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self, method_name)(*args, **kwargs)
        if method_name != "action_masks":
            return [result for _ in self._get_indices(indices)]
        return list(result if indices is None else result[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self if hasattr(self, attr_name) else self.batch, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if hasattr(self.batch, attr_name) or attr_name in signature(OnlineBatch).parameters:
            raise FixedError(f"OnlineVecEnv.{attr_name} is fixed. Make a new OnlineVecEnv instead.")
        setattr(self.batch, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def render(self, mode: str | None = None) -> np.ndarray | None:
        return self.batch.render()

    def close(self) -> None:
        self.batch.close()

    def _rows(self, observations: np.ndarray, info: dict[str, Any]) -> np.ndarray:
        self._masks = info["action_mask"].reshape(self.num_envs, -1).astype(np.bool_)
        return observations.reshape(self.num_envs, -1)
