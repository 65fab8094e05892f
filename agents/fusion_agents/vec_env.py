"""The online stage as a Stable-Baselines3 `VecEnv`."""

import warnings
from collections.abc import Callable
from inspect import currentframe, signature
from operator import itemgetter
from traceback import walk_stack
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from fusion_envs import OnlineBatch
from fusion_envs.core import FixedError, episode_seeds
from fusion_envs.online import DETAILS


class OnlineVecEnv(VecEnv):
    """Each user of each episode is a row, so any SB3 algorithm trains one policy shared by all.

    It takes the arguments of `OnlineBatch`, and answers `action_masks` for MaskablePPO.
    """

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        batch = self.batch = OnlineBatch(num_envs, **arguments, autoreset=False)
        self.render_mode = batch.render_mode
        rows = batch.num_envs * batch.num_users
        super().__init__(rows, batch.single_observation_space, batch.single_action_space)

    def reset(self) -> Any:
        # Nothing else tells that SB3 is about to report a wrong figure.
        if any(f.f_code.co_name == "evaluate_policy" for f, _ in walk_stack(currentframe())):
            warnings.warn(
                "SB3 takes each user of an OnlineVecEnv for an episode. To evaluate on whole "
                "episodes, use fusion_agents.OnlineEvalEnv.",
                stacklevel=2,
            )
        observations, info = self.batch.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_options()
        self._reset_seeds()
        return self._rows(observations, info)

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = np.asarray(actions)

    def step_wait(self) -> VecEnvStepReturn:
        actions, batch = self._actions, self.batch
        if actions.size == batch.num_envs * batch.num_users:
            actions = actions.reshape(batch.num_envs, -1)
        observations, rewards, terminated, _, info = batch.step(actions)
        rows, ended = self._rows(observations, info), terminated.item(0)
        infos: list[dict[str, Any]] = [{} for _ in range(rewards.size)]
        for e in range(batch.num_envs if "metrics" in info else 0):
            metrics = {name: float(values[e]) for name, values in info["metrics"].items()}
            for own in infos[e * batch.num_users : (e + 1) * batch.num_users]:
                own["metrics"] = metrics
        for name in DETAILS if "provider" in info else ():
            for own, value in zip(infos, info[name].ravel().tolist(), strict=True):
                own[name] = value
        if ended:
            for row, own in enumerate(infos):
                own["terminal_observation"] = _each(rows, itemgetter(row))
            rows = self._rows(*batch.reset())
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

    def _rows(self, observations: Any, info: dict[str, Any]) -> Any:
        self._masks = _flat(info["action_mask"]).astype(np.bool_)
        return _each(observations, _flat)


class OnlineEvalEnv(OnlineVecEnv):
    """For SB3's `EvalCallback` and `evaluate_policy`, which take each environment for an episode.

    The policy still gets a row for each user. But each of the `episodes` is one environment, whose
    reward is the mean of its users'. Every reset starts the same episodes, from `seed`.
    """

    def __init__(
        self, episodes: int = 5, seed: int = 0, split: str = "validation", **arguments: Any
    ) -> None:
        super().__init__(episodes, split=split, **arguments)
        self.num_envs, self._episodes = episodes, episode_seeds(seed, episodes)

    def reset(self) -> Any:
        return self._rows(*self.batch.reset(seed=self._episodes))

    def step_wait(self) -> VecEnvStepReturn:
        rows, rewards, ended, infos = super().step_wait()
        firsts = slice(None, None, self.batch.num_users)
        shared = [{"metrics": own["metrics"]} if "metrics" in own else {} for own in infos[firsts]]
        return rows, rewards.reshape(self.num_envs, -1).mean(axis=1), ended[firsts], shared


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def _each(observations: Any, change: Callable[[np.ndarray], Any]) -> Any:
    if isinstance(observations, dict):
        return {key: change(array) for key, array in observations.items()}
    return change(observations)
