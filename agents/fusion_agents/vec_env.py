"""The online stage as a Stable-Baselines3 `VecEnv`."""

import warnings
from collections.abc import Callable, Mapping
from inspect import currentframe, signature
from operator import itemgetter
from traceback import walk_stack
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from fusion_envs import OnlineBatch
from fusion_envs.core import FixedError, as_key, episode_seeds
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
        if _evaluation():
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
            rows = self._next_episodes()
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

    def _next_episodes(self) -> Any:
        return self._rows(*self.batch.reset())

    def _rows(self, observations: Any, info: dict[str, Any]) -> Any:
        self._masks = _flat(info["action_mask"]).astype(np.bool_)
        return _each(observations, _flat)


class OnlineEvalEnv(OnlineVecEnv):
    """For SB3's `EvalCallback` and `evaluate_policy`, whose `n_eval_episodes` are then whole ones.

    It plays `episodes` at a time, with a row for each user, and pays every row the mean of its
    episode's users. Each reset goes back to the start of the episodes that `rollout` plays for
    `seed`, so all evaluations meet the same.
    """

    def __init__(
        self, episodes: int = 5, seed: int = 0, split: str = "validation", **arguments: Any
    ) -> None:
        super().__init__(episodes, split=split, **arguments)
        self._seed, self._begun = as_key(seed), 0

    def reset(self) -> Any:
        # SB3 shares its episodes out among the rows, and keeps a recurrent policy's state only in
        # those that it counts. It has no argument for either, so its two arrays are set from here.
        if variables := _evaluation():
            count, episodes = variables["n_eval_episodes"], self.batch.num_envs
            variables["episode_count_targets"][:] = 0
            shares = (count + np.arange(episodes)[::-1]) // episodes
            variables["episode_count_targets"][:: self.batch.num_users] = shares
        self._begun = 0
        return self._next_episodes()

    def step_wait(self) -> VecEnvStepReturn:
        rows, rewards, ended, infos = super().step_wait()
        if variables := _evaluation():
            variables["episode_starts"][:] = ended
        means = rewards.reshape(self.batch.num_envs, -1).mean(axis=1)
        return rows, means.repeat(self.batch.num_users), ended, infos

    def _next_episodes(self) -> Any:
        self._begun += (count := self.batch.num_envs)
        return self._rows(*self.batch.reset(seed=episode_seeds(self._seed, self._begun)[-count:]))


def _evaluation() -> Mapping[str, Any]:
    """The variables of SB3's `evaluate_policy`, if that is what called."""
    for frame, _ in walk_stack(currentframe()):
        if frame.f_code.co_name == "evaluate_policy" and "episode_count_targets" in frame.f_locals:
            return frame.f_locals
    return {}


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def _each(observations: Any, change: Callable[[np.ndarray], Any]) -> Any:
    if isinstance(observations, dict):
        return {key: change(array) for key, array in observations.items()}
    return change(observations)
