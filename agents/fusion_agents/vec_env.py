"""The stages with many agents as Stable-Baselines3 `VecEnv`s."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from inspect import currentframe, signature
from operator import attrgetter
from traceback import walk_stack
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices, VecEnvStepReturn

from fusion_envs import FlightBatch, OnlineBatch
from fusion_envs.core import FixedError, as_key, episode_seeds, fork

_FOR_EACH_AGENT = ("consult", "option_providers", "sites_in_view")
"""A batch's methods whose answers have the shape (envs, agents, …)."""


def member_seed(seed: int, member: int) -> int:
    return fork(seed, member) if member else seed


class Rows(VecEnv):
    """A row for each agent of each episode of some batches, none of which resets itself."""

    feature_names = property(attrgetter("batch.feature_names"), doc="The columns of a row.")
    episode_steps = property(attrgetter("batch.episode_steps"), doc="The steps of an episode.")

    def __init__(self, batches: Sequence[Any]) -> None:
        self.batches, self.batch, self.render_mode = batches, batches[0], batches[0].render_mode
        *self._cuts, rows = np.cumsum([own.num_envs * own.num_agents for own in batches]).tolist()
        super().__init__(rows, self.batch.single_observation_space, self.batch.single_action_space)

    def reset(self) -> Any:
        # Nothing else tells that SB3 is about to report a wrong figure.
        if _evaluation():
            name = type(self).__name__
            warnings.warn(
                f"SB3 takes each agent of this {name} for an episode. To evaluate on whole "
                f"episodes, use fusion_agents.{name.replace('Vec', 'Eval')}.",
                stacklevel=2,
            )
        seed, options = self._seeds[0], self._options[0]
        self._reset_options()
        self._reset_seeds()
        return self._rows(
            batch.reset(seed=None if seed is None else member_seed(seed, n), options=options)
            for n, batch in enumerate(self.batches)
        )

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = np.asarray(actions)

    def step_wait(self) -> VecEnvStepReturn:
        parts = map(self._step, self.batches, np.split(self._actions, self._cuts))
        seen, rewards, ended, infos = zip(*parts, strict=True)
        return self._rows(seen), np.concatenate(rewards), np.concatenate(ended), sum(infos, [])  # noqa: RUF017

    def action_masks(self) -> np.ndarray:
        """(rows, actions), true for each open action."""
        return self._masks

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """An answer for each row: its own where the method has one for each agent."""
        if method_name == "action_masks":
            rows = self.action_masks()
        elif method_name in _FOR_EACH_AGENT:
            answers = [getattr(batch, method_name)(*args, **kwargs) for batch in self.batches]
            rows = np.concatenate([np.concatenate(answer) for answer in answers])
        else:
            owner = self if hasattr(self, method_name) else self.batch
            result = getattr(owner, method_name)(*args, **kwargs)
            return [result for _ in self._get_indices(indices)]
        return list(rows if indices is None else rows[list(self._get_indices(indices))])

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        value = getattr(self if hasattr(self, attr_name) else self.batch, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if hasattr(self.batch, attr_name) or attr_name in signature(type(self.batch)).parameters:
            name = type(self).__name__
            raise FixedError(f"{name}.{attr_name} is fixed. Make a new {name} instead.")
        setattr(self.batch, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def render(self, mode: str | None = None) -> np.ndarray | None:
        return self.batch.render()

    def close(self) -> None:
        self.batch.close()

    def _step(self, batch: Any, actions: np.ndarray) -> tuple[Any, ...]:
        shape = batch.num_envs, batch.num_agents, *batch.single_action_space.shape
        if actions.size == math.prod(shape):
            actions = actions.reshape(shape)
        observations, rewards, terminated, _, info = batch.step(actions)
        infos = batch.spread(info, [{} for _ in range(rewards.size)])
        if terminated.item(0):
            last = _joined([observations])
            for row, own in enumerate(infos):
                is_dict = isinstance(last, dict)
                own["terminal_observation"] = (
                    {k: last[k][row] for k in last} if is_dict else last[row]
                )
            observations, info = self._next_episodes(batch)
        return (observations, info), rewards.ravel(), terminated.ravel(), infos

    def _next_episodes(self, batch: Any) -> tuple[Any, dict[str, Any]]:
        return batch.reset()

    def _rows(self, seen: Iterable[tuple[Any, dict[str, Any]]]) -> Any:
        observations, infos = zip(*seen, strict=True)
        if "action_mask" in infos[0]:
            self._masks = _joined([info["action_mask"] for info in infos]).astype(np.bool_)
        return _joined(observations)


class OnlineVecEnv(Rows):
    """Each user of each episode is a row, so any SB3 algorithm trains one policy shared by all.

    It takes the arguments of `OnlineBatch`, and answers `action_masks` for MaskablePPO.
    """

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        super().__init__([OnlineBatch(num_envs, **arguments, autoreset=False)])


class FlightVecEnv(Rows):
    """Each swarm of each episode is a row, so any SB3 algorithm trains one policy shared by all.

    It takes the arguments of `FlightBatch`. With waypoints it answers `action_masks`.
    """

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        super().__init__([FlightBatch(num_envs, **arguments, autoreset=False)])


class EvalRows(Rows):
    """For SB3's `EvalCallback` and `evaluate_policy`, whose `n_eval_episodes` are then whole ones.

    It plays `episodes` at a time, with a row for each agent, and pays every row the mean of its
    episode's agents. Each reset goes back to the start of the episodes that `rollout` plays for
    `seed`, so all evaluations meet the same.
    """

    def __init__(
        self, episodes: int = 5, seed: int = 0, split: str = "validation", **arguments: Any
    ) -> None:
        super().__init__(episodes, split=split, **arguments)  # type: ignore[arg-type, call-arg]
        self._seed, self._begun = as_key(seed), 0

    def reset(self) -> Any:
        # SB3 shares its episodes out among the rows, and keeps a recurrent policy's state only in
        # those that it counts. It has no argument for either, so its two arrays are set from here.
        if variables := _evaluation():
            count, episodes = variables["n_eval_episodes"], self.batch.num_envs
            variables["episode_count_targets"][:] = 0
            shares = (count + np.arange(episodes)[::-1]) // episodes
            variables["episode_count_targets"][:: self.batch.num_agents] = shares
        self._begun = 0
        return self._rows([self._next_episodes(self.batch)])

    def step_wait(self) -> VecEnvStepReturn:
        rows, rewards, ended, infos = super().step_wait()
        if variables := _evaluation():
            variables["episode_starts"][:] = ended
        means = rewards.reshape(self.batch.num_envs, -1).mean(axis=1)
        return rows, means.repeat(self.batch.num_agents), ended, infos

    def _next_episodes(self, batch: Any) -> tuple[Any, dict[str, Any]]:
        self._begun += batch.num_envs
        return batch.reset(seed=episode_seeds(self._seed, self._begun)[-batch.num_envs :])


class OnlineEvalEnv(EvalRows, OnlineVecEnv):
    """`OnlineVecEnv` for SB3's evaluations, which then count whole episodes: see `EvalRows`."""


class FlightEvalEnv(EvalRows, FlightVecEnv):
    """`FlightVecEnv` for SB3's evaluations, which then count whole episodes: see `EvalRows`."""


def _evaluation() -> Mapping[str, Any]:
    """The variables of SB3's `evaluate_policy`, if that is what called."""
    for frame, _ in walk_stack(currentframe()):
        if frame.f_code.co_name == "evaluate_policy" and "episode_count_targets" in frame.f_locals:
            return frame.f_locals
    return {}


def _joined(parts: Sequence[Any]) -> Any:
    """Arrays of (envs, agents, …), or dicts of them, as rows."""
    if isinstance(parts[0], dict):
        return {key: _joined([part[key] for part in parts]) for key in parts[0]}
    rows = [part.reshape(-1, part.shape[-1]) for part in parts]
    return np.concatenate(rows) if len(rows) > 1 else rows[0]
