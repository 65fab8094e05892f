"""Many offline episodes in one process, for `gymnasium.make_vec`."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from fusion_envs.core.errors import InputError, fixed, whole_number
from fusion_envs.core.promises import twin
from fusion_envs.core.records import checked_array
from fusion_envs.core.streams import BatchSeed, batch_seeds, next_seed
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike
from fusion_envs.engine.doubts import warn_of_doubts
from fusion_envs.engine.options import check_options
from fusion_envs.engine.plugins import ForecasterLike, SchedulerLike, load_scheduler
from fusion_envs.engine.simulation import Simulation
from fusion_envs.model.draft import action_count
from fusion_envs.offline.game import OfflineGame, checked_action
from fusion_envs.offline.observation import observation_space, observe_draft
from fusion_envs.rendering.display import RENDER_METADATA, Display


class OfflineVectorEnv(VectorEnv):
    """`num_envs` copies of `OfflineEnv` that share a trace and cached forecasts.

    An episode that has ended restarts on the next step, which ignores its action.
    """

    metadata = {**RENDER_METADATA, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    scenario = fixed("_simulation.scenario")

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "default",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = "pro-lnn",
        scheduler: SchedulerLike = "pg-brd",
        reward: str = "welfare",
        render_mode: str | None = None,
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.render_mode = render_mode
        self._display = Display(render_mode)
        simulation = self._simulation = Simulation(scenario, trace, split, forecaster)
        warn_of_doubts(simulation, only_of_files=True)
        first = load_scheduler(scheduler)
        schedulers = [first, *(twin(first) for _ in range(num_envs - 1))]
        self._games = [OfflineGame(simulation, own, reward) for own in schedulers]
        self._actions = action_count(simulation.scenario)
        self.single_observation_space = observation_space(simulation)
        self.single_action_space = spaces.Discrete(self._actions)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self,
        *,
        seed: BatchSeed = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        """`options["reset_mask"]` is true for the environments to reset; the others go on."""
        chosen = np.ones(self.num_envs, np.bool_)
        if options and "reset_mask" in options:
            options = dict(options)
            chosen = checked_array(
                "reset_mask", options.pop("reset_mask"), chosen.dtype, len(chosen)
            )
        if self._games[0].seed is None and not chosen.all():
            raise gymnasium.error.ResetNeeded("Call reset() without a reset_mask first.")
        check_options(options)
        seeds = batch_seeds(seed, [game.seed for game in self._games], self.num_envs)
        for e in np.flatnonzero(chosen):
            self._games[e].reset(seeds[e])
        return self._observe({})

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        if self._games[0].seed is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        if np.shape(actions) != (self.num_envs,):
            raise InputError(
                f"Expected {self.num_envs} actions, not the shape {np.shape(actions)}."
            )
        checked = [checked_action(action, self._actions) for action in actions]
        rewards = np.zeros(self.num_envs)
        terminated, masked, acted = np.zeros((3, self.num_envs), np.bool_)
        info: dict[str, Any] = {"masked_action": masked, "_masked_action": acted}
        for e, (game, action) in enumerate(zip(self._games, checked, strict=True)):
            if game.episode.done:
                game.reset(next_seed(None, game.seed))
                continue
            acted[e] = True
            rewards[e], masked[e] = game.act(action)
            if game.episode.done:
                terminated[e] = True
                self._add_info(info, {"metrics": game.metrics()}, e)
        observations, info = self._observe(info)
        return observations, rewards, terminated, np.zeros_like(terminated), info

    def action_masks(self) -> np.ndarray:
        """(envs, actions), true for each open action."""
        return np.array([game.draft.mask for game in self._games], np.bool_)

    def render(self) -> Any:
        """A frame for each environment; `human` shows the first."""
        games = self._games[:1] if self.render_mode == "human" else self._games
        frames = tuple(self._display.show(game.scene()) for game in games)
        return frames if self.render_mode == "rgb_array" else None

    def close_extras(self, **kwargs: Any) -> None:
        self._display.close()

    def _observe(self, info: dict[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        if self.render_mode == "human":
            self.render()
        singles = [observe_draft(game.draft) for game in self._games]
        observations = {key: np.array([single[key] for single in singles]) for key in singles[0]}
        info["action_mask"] = observations["action_mask"].copy()
        info["_action_mask"] = np.ones(self.num_envs, np.bool_)
        return observations, info
