"""`OnlineBatch`: the online stage on arrays. The PettingZoo environment is a view of it."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from fusion_envs.core import streams
from fusion_envs.core.compiled import frozen
from fusion_envs.core.errors import InputError, fixed, one_of, whole_number
from fusion_envs.core.features import box
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike
from fusion_envs.engine.options import check_options
from fusion_envs.engine.plugins import (
    ForecasterLike,
    PlannerLike,
    SchedulerLike,
    load_planner,
    load_scheduler,
)
from fusion_envs.engine.round import consult
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.model.deployment import Deployment, deploy
from fusion_envs.model.outcome import checked_choices
from fusion_envs.model.slot import ACTIONS, Slot
from fusion_envs.online.engine import BatchArrays, load_round, open_slots, play_slots
from fusion_envs.online.observation import PROVIDER_FEATURES, USER_FEATURES, slot_state
from fusion_envs.online.rewards import REWARDS
from fusion_envs.rendering.display import Display
from fusion_envs.rendering.scene import Scene

MAX_BATCH_USERS = 10_000_000


class OnlineBatch:
    """`num_envs` episodes of the online stage, on arrays of shape (envs, users, …).

    The game and the arguments are those of `OnlineEnv`; users are in its order, HUs first.
    All episodes end on the same step, which returns the first observation of the next ones and
    puts the finished episodes' metrics, each of shape (envs,), in `info["metrics"]`.

    `info["action_mask"]` is (envs, users, 7). After a step, `info["served"]` is (envs, users) and
    true where a task was offloaded. Every array returned is new, so it can be kept.

    With `autoreset=False` the last step returns the final observation instead, and `reset()` then
    goes on to the same next episodes.
    """

    scenario = fixed("_simulation.scenario")
    num_envs = fixed("_num_envs")
    num_users = fixed("_num_users")

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "default",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = "pro-lnn",
        planner: PlannerLike = "off-aic2",
        reward: str = "marginal",
        render_mode: str | None = None,
        autoreset: bool = True,
    ) -> None:
        self._num_envs = whole_number("num_envs", num_envs, 1)
        self.render_mode, self._autoreset = render_mode, autoreset
        self._mode = REWARDS.index(one_of("reward", reward, REWARDS))
        self._display = Display(render_mode)
        self._planner = load_planner(planner)
        self._simulation = Simulation(scenario, trace, split, forecaster)
        self._num_users = self.scenario.users
        if self.num_envs * self.num_users > MAX_BATCH_USERS:
            raise InputError(f"num_envs × users is above the limit of {MAX_BATCH_USERS:,}.")
        self.single_observation_space = box(USER_FEATURES)
        self.single_action_space: spaces.Discrete = spaces.Discrete(ACTIONS)
        self.single_state_space = box(PROVIDER_FEATURES * 2 * self.scenario.edge_servers)
        self._arrays = BatchArrays.allocate(self.scenario, self.num_envs)
        self._episodes: list[Episode] = []
        self._deployments: list[Deployment] = []
        self._t = 0
        self._played: Scene | None = None

    def reset(
        self,
        *,
        seed: streams.BatchSeed = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start new episodes. Environment e plays those of `OnlineEnv.reset(seed=seed + e)`."""
        check_options(options)
        self._played = None
        self._restart(seed)
        return self._open_slot({})

    def step(
        self, actions: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Play a slot. Returns observations, rewards, terminated, truncated and info."""
        rewards, info = self._play(actions)
        terminated = np.full(rewards.shape, "metrics" in info)
        if "metrics" in info and self._autoreset:
            self._restart(None)
        observations, info = self._open_slot(info)
        return observations, rewards, terminated, np.zeros(rewards.shape, np.bool_), info

    def slot(self, env: int = 0) -> Slot:
        """The current slot of one environment, as a scheduler gets it."""
        self._require_reset()
        arrays, env = self._arrays, whole_number("env", env, -self.num_envs, self.num_envs - 1)
        parts = arrays.tasks[env], arrays.options[env], arrays.providers[env, self._t]
        tasks, options, providers = (frozen(part.copy()) for part in parts)
        return Slot(tasks, options, providers, self._progress())

    def option_providers(self) -> np.ndarray:
        """(envs, users, 7) the provider behind each action, or -1: who competes with whom."""
        return self._arrays.options["provider"].copy()

    def state(self) -> np.ndarray:
        """(envs, 10 × ESs) for central critics: five features of each provider."""
        return np.array([slot_state(self.slot(e)) for e in range(self.num_envs)])

    def consult(self, scheduler: SchedulerLike) -> np.ndarray:
        """The actions with which a scheduler would play this slot. Its messages are counted."""
        self._require_reset()
        method = load_scheduler(scheduler)
        actions = np.empty((self.num_envs, self.num_users), np.int64)
        for e, episode in enumerate(self._episodes):
            seed = streams.fork(episode.key(streams.SCHEDULER), self._t)
            actions[e], self._arrays.polls[e], _ = consult(method, self.slot(e), seed)[0]
        return actions

    def render(self) -> np.ndarray | None:
        """Draw the slot that the first environment played last, or else the one it starts with."""
        self._require_reset()
        return self._display.show(self._played or self._scene(None))

    def close(self) -> None:
        self._display.close()

    def _restart(self, seed: streams.BatchSeed) -> None:
        previous = [episode.seed for episode in self._episodes]
        seeds = streams.batch_seeds(seed, previous, self.num_envs)
        self._episodes = [Episode(self._simulation, key) for key in seeds]
        self._plan_round()

    def _plan_round(self) -> None:
        self._t, self._deployments = 0, []
        for e, episode in enumerate(self._episodes):
            market, world = episode.market, episode.world
            deployment = deploy(market, self._planner.plan(market, episode.planner_seed))
            self._deployments.append(deployment)
            load_round(
                self._arrays, e, world.sites, world.devices, episode.expected, deployment.providers,
                episode.key(streams.TASKS), episode.key(streams.ADMISSION),
            )  # fmt: skip

    def _open_slot(self, info: dict[str, Any]) -> tuple[np.ndarray, dict[str, Any]]:
        shape = self.num_envs, self.num_users
        observations = np.empty((*shape, len(USER_FEATURES)), np.float32)
        masks = info["action_mask"] = np.empty((*shape, ACTIONS), np.int8)
        parameters = self._simulation.parameters
        open_slots(parameters, self._arrays, self._t, self._progress(), observations, masks)
        if self.render_mode == "human":
            self.render()
        return observations, info

    def _play(self, actions: Any) -> tuple[np.ndarray, dict[str, Any]]:
        """Play the current slot and move to the next, unless that was the episodes' last."""
        self._require_reset()
        if self._episodes[0].done:
            raise gymnasium.error.ResetNeeded("The episodes have ended: call reset().")
        choices = checked_choices(actions, (self.num_envs, self.num_users))
        profiles, rewards = np.empty_like(choices), np.empty(choices.shape, np.float32)
        play_slots(self._arrays, self._t, self._mode, choices, profiles, rewards)
        info: dict[str, Any] = {"served": profiles.astype(np.bool_)}
        if self.render_mode:
            self._played = self._scene(profiles[0])
        if self._t + 1 < self.scenario.slots:
            self._t += 1
            return rewards, info
        for e, episode in enumerate(self._episodes):
            episode.close_round(self._deployments[e], self._arrays.tallies[e])
        if self._episodes[0].done:
            metrics = [episode.metrics() for episode in self._episodes]
            table = np.array([list(row.values()) for row in metrics])
            info["metrics"] = dict(zip(metrics[0], table.T, strict=True))
        else:
            self._plan_round()
        return rewards, info

    def _progress(self) -> float:
        slots, rounds = self.scenario.slots, self.scenario.rounds
        return min(1.0, (self._episodes[0].round * slots + self._t) / (rounds * slots))

    def _scene(self, profile: np.ndarray | None) -> Scene:
        episode = self._episodes[0]
        return Scene(
            episode.market, episode.expected, self._deployments[0], self._t, self.slot(), profile
        )

    def _require_reset(self) -> None:
        if not self._episodes:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
