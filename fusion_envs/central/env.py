"""`Central`: any of our PettingZoo environments as a Gymnasium one."""

import warnings
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from fusion_envs.central.layout import Group, Layout
from fusion_envs.core.errors import InputError, fixed
from fusion_envs.core.private import is_shipped
from fusion_envs.engine.checking.assigning import FixedSettings
from fusion_envs.parallel.env import BatchView, Infos, Observations


class Central(FixedSettings, gymnasium.Env[np.ndarray, Any]):
    """One agent decides for all the users and swarms of an environment.

    **Observation.** The features of all agents in one flat `Box`, in the order of
    `env.possible_agents`.

    **Action.** Their actions in that order. If all are discrete, the space is `MultiDiscrete`, and
    `action_masks()` has the open ones. Otherwise it is one flat `Box`. A discrete choice then has a
    score from -1 to 1 for each of its options, and the best open one counts.

    **Reward.** The step's whole welfare, in the environment's unit: thousands of money for
    `FlightEnv`, and else hundreds. If the environment has a reward function of yours, it is that
    function's sum instead.

    **End.** With the environment's episode. Then `info["metrics"]` holds its metrics.

    To score a policy that was trained here, give it to `as_scheduler`, `as_allocator` or
    `as_pilot`. One for a `JointEnv` goes to both of the last two.

    Args:
        env: An `OnlineEnv`, `FlightEnv`, `ResourcesEnv` or `JointEnv`, without wrappers.
    """

    scenario = fixed("env.scenario")
    episode_steps = fixed("env.episode_steps")

    def __init__(self, env: BatchView) -> None:
        if not isinstance(env, BatchView):
            raise InputError(
                "Central takes an OnlineEnv, FlightEnv, ResourcesEnv or JointEnv without wrappers, "
                f"not {type(env).__name__}."
            )
        self.env = env
        self.metadata = {key: env.metadata[key] for key in ("render_modes", "render_fps")}
        self.render_mode = env.render_mode
        self.batch = env.batch
        self.batch.keeps_team_reward = True
        self.layout = Layout([_group(env, role, names) for role, names in env.parts.items()])
        self.observation_space = self.layout.observation_space
        self.action_space = self.layout.action_space
        self._masks: dict[str, np.ndarray] = {}

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        observations, infos = self.env.reset(seed=seed, options=options or None)
        super().reset(seed=None if seed is None else int(seed))
        return self._flat(observations, infos)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        by_role = self.layout.actions(action, self._masks)
        actions: dict[str, Any] = {}
        for group in self.layout.groups:
            actions.update(zip(group.names, _for_each_agent(by_role[group.role]), strict=True))
        observations, rewards, terminated, truncated, infos = self.env.step(actions)
        if not is_shipped(self.env):
            self._warn_if_changed(rewards)
        observation, info = self._flat(observations, infos)
        reward = float(self.batch.team_reward[0])
        return observation, reward, any(terminated.values()), any(truncated.values()), info

    def action_masks(self) -> np.ndarray:
        """True for each open action of each agent in turn, as sb3-contrib expects."""
        if not self.layout.is_discrete:
            raise InputError("Only discrete actions have a mask, and this space is a Box.")
        return self.layout.mask(self._masks)

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()

    def _warn_if_changed(self, rewards: dict[str, float]) -> None:
        paid = self.batch.last_rewards
        by_kind = list(paid.values()) if isinstance(paid, dict) else [paid]
        if not np.allclose(
            [rewards[agent] for agent in self.env.possible_agents], np.hstack(by_kind)
        ):
            warnings.warn(
                f"{type(self.env).__name__} changes its agents' rewards, but Central does not pay "
                "those. Pass your reward as a function, by `reward`, or wrap Central in a "
                "gymnasium.RewardWrapper.",
                stacklevel=3,
            )

    def _flat(self, observations: Observations, infos: Infos) -> tuple[np.ndarray, dict[str, Any]]:
        """The central observation and info. This also keeps the agents' masks."""
        rows = {}
        for group in self.layout.groups:
            rows[group.role] = np.array([_features_in(observations[name]) for name in group.names])
            for key in infos[group.names[0]].keys() & {"action_mask", "provider_mask"}:
                self._masks[group.role] = np.array([infos[name][key] for name in group.names])
        first_info = infos[self.env.possible_agents[0]]
        info = {"metrics": first_info["metrics"]} if "metrics" in first_info else {}
        return self.layout.observation(rows), info


def _group(env: BatchView, role: str, names: list[str]) -> Group:
    features = _features_in(env.observation_space(names[0]))
    return Group(role, names, features, env.action_space(names[0]))


def _features_in(observation: Any) -> Any:
    """The features of an observation or of its space, without any mask or graph beside them."""
    return (
        observation["observation"] if isinstance(observation, dict | spaces.Dict) else observation
    )


def _for_each_agent(actions: Any) -> list[Any]:
    if isinstance(actions, dict):
        return [dict(zip(actions, row, strict=True)) for row in zip(*actions.values(), strict=True)]
    return list(actions)
