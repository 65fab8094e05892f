"""`OnlineBatch`: the online stage on arrays. The PettingZoo environment is a view of it."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError, fixed, switch, whole_number
from fusion_envs.core.features import box
from fusion_envs.core.promises import side_by_side
from fusion_envs.core.streams import BatchSeed, batch_seeds
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.consulting import Consultants
from fusion_envs.engine.doubts import warn_of_doubts
from fusion_envs.engine.driver import Driver
from fusion_envs.engine.options import check_options
from fusion_envs.engine.plugins import ForecasterLike, PlannerLike, SchedulerLike, load_planner
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.engine.step_outcome import RewardLike, own_reward
from fusion_envs.model.providers import ACTIONS
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.model.step.slot import Slot
from fusion_envs.online.extension import backlog_rows, extend
from fusion_envs.online.features import (
    BACKLOG_FEATURES,
    EXTENDED_FEATURES,
    PROVIDER_FEATURES,
    USER_FEATURES,
)
from fusion_envs.online.observation import observe, provider_states
from fusion_envs.online.rewards import DIFFERENCE, REWARDS, pay, pay_for_seats
from fusion_envs.rendering.display import Display
from fusion_envs.rendering.scene import Scene

MAX_BATCH_USERS = 10_000_000
DETAILS = {"served": False, "provider": -1, "delay": 0.0, "energy": 0.0, "utility": 0.0}
"""The fields of `StepOutcome` that `details` shows, and what they are after a reset."""


class OnlineBatch:
    """`num_envs` episodes of the online stage, on arrays of shape (envs, users, …).

    The game and the arguments are those of `OnlineEnv`, less `max_cycles`. Users are in its order.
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
        reward: RewardLike = "marginal",
        render_mode: str | None = None,
        autoreset: bool = True,
        details: bool = False,
        mask_in_observation: bool = False,
        **settings: Any,
    ) -> None:
        scenario = with_settings(OnlineBatch, scenario, settings)
        self._details, self._can_step = switch("details", details), False
        self._with_mask = switch("mask_in_observation", mask_in_observation)
        self._num_envs = whole_number("num_envs", num_envs, 1)
        self.render_mode, self._autoreset = render_mode, autoreset
        self._own_reward = own_reward(reward, REWARDS)
        self._mode = -1 if self._own_reward else REWARDS.index(reward)
        self._display = Display(render_mode)
        self._planners = side_by_side(load_planner(planner), self._num_envs)
        self._consultants = Consultants("scheduler", self._num_envs)
        self._simulation = Simulation(scenario, trace, split, forecaster)
        warn_of_doubts(self._simulation, only_of_files=True)
        self._num_users = self.scenario.users
        if self.num_envs * self.num_users > MAX_BATCH_USERS:
            raise InputError(f"num_envs × users is above the limit of {MAX_BATCH_USERS:,}.")
        extended, providers = self.scenario.extended, self.scenario.providers
        self._features = EXTENDED_FEATURES if extended else USER_FEATURES
        self.single_observation_space: spaces.Space[Any] = box(self._features)
        if self._with_mask:
            mask = spaces.Box(0, 1, (ACTIONS,), np.int8)
            self.single_observation_space = spaces.Dict(
                observation=self.single_observation_space, action_mask=mask
            )
        self.single_action_space: spaces.Discrete = spaces.Discrete(ACTIONS)
        self.single_state_space = box(
            PROVIDER_FEATURES * providers + BACKLOG_FEATURES * providers * extended
        )
        self._driver: Driver | None = None
        self._played: Scene | None = None

    def reset(
        self, *, seed: BatchSeed = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new episodes. Environment e plays those of `OnlineEnv.reset(seed=seed + e)`."""
        check_options(options)
        self._played = None
        driver = self._restart(seed)
        info: dict[str, Any] = {}
        if self._details:
            shape = self._num_envs, self._num_users
            info = {name: np.full(shape, blank) for name, blank in DETAILS.items()}
            info["metrics"] = _by_name(driver.metrics())
        return self._observe(driver, info)

    def step(self, actions: Any) -> tuple[Any, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Play a step. Returns observations, rewards, terminated, truncated and info."""
        if not (self._can_step and (driver := self._driver)):
            raise gymnasium.error.ResetNeeded("No episodes are under way: call reset().")
        choices = checked_choices(actions, (self._num_envs, self._num_users))
        self._can_step = False  # If a user's code fails from here on, only a reset goes on.
        driver.play(choices)
        info: dict[str, Any] = {"served": driver.outcome.profiles.astype(np.bool_)}
        if self._details or self._own_reward:
            played = self._shown().played(choices)
            info |= {name: getattr(played, name).copy() for name in DETAILS if self._details}
        if self._own_reward:
            rewards = self._own_reward(played).astype(np.float32)
        elif self._mode == DIFFERENCE and driver.scenario.queues:
            rewards = pay_for_seats(driver.step[:], driver.step_seconds, driver.outcome.results)
        else:
            rewards = pay(self._mode, driver.step[:], choices, driver.outcome[:])
        if self.render_mode:
            self._played = Scene.of(self._shown(), played=True)
        terminated, truncated = np.zeros(choices.shape, np.bool_), np.zeros(choices.shape, np.bool_)
        if driver.t + 1 < driver.steps:
            driver.open(driver.t + 1, recycle=not self._was_shown)
        elif driver.close_round(driver.deployments):
            self._plan_round(driver)
        else:
            terminated[:] = True
        if self._details or driver.progress == 1:
            info["metrics"] = _by_name(driver.metrics())
        if self._autoreset and driver.progress == 1:
            driver = self._restart(None)
        observations, info = self._observe(driver, info)
        return observations, rewards, terminated, truncated, info

    def spread(self, info: dict[str, Any], infos: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Add a step's metrics and details to `infos`, which has a dict for each user of all."""
        for e in range(self._num_envs) if "metrics" in info else ():
            metrics = {name: values.item(e) for name, values in info["metrics"].items()}
            metrics = Metrics(metrics) if self._details else metrics
            for own in infos[e * self._num_users : (e + 1) * self._num_users]:
                own["metrics"] = metrics
        for name in DETAILS if self._details else ():
            for own, value in zip(infos, info[name].ravel().tolist(), strict=True):
                own[name] = value
        return infos

    def slot(self, env: int = 0) -> Slot:
        """The current slot of one environment, as a scheduler gets it."""
        return self._shown().slot(whole_number("env", env, -self.num_envs, self.num_envs - 1))

    def option_providers(self) -> np.ndarray:
        """(envs, users, 7) the provider behind each action, or -1: who competes with whom."""
        return self._shown().step.options["provider"].copy()

    def state(self) -> np.ndarray:
        """For central critics: five features of each provider, then four more if extended."""
        driver = self._shown()
        states = [provider_states(driver.step[:])]
        if driver.extended:
            states.append(backlog_rows(driver.step.backlogs.ravel()).reshape(self.num_envs, -1))
        return np.hstack(states)

    def consult(self, scheduler: SchedulerLike) -> np.ndarray:
        """The actions with which a scheduler would play this slot. Its messages are counted."""
        driver = self._shown()
        return driver.consult(*self._consultants.of(scheduler, driver.progress == 0))

    def render(self) -> np.ndarray | None:
        """Draw the slot that the first environment played last, or else the one it starts with."""
        return self._display.show(self._played or Scene.of(self._shown()))

    def close(self) -> None:
        self._display.close()

    def _restart(self, seed: BatchSeed) -> Driver:
        previous = [episode.seed for episode in self._driver.episodes] if self._driver else []
        seeds = batch_seeds(seed, previous, self._num_envs)
        driver = Driver([Episode(self._simulation, key) for key in seeds])
        self._plan_round(driver)
        self._driver = driver
        self._consultants.dismiss()
        return driver

    def _plan_round(self, driver: Driver) -> None:
        driver.deploy([*map(Episode.deployed, driver.episodes, self._planners)])
        driver.open(0)

    def _observe(self, driver: Driver, info: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        step, self._can_step, self._was_shown = driver.step, driver.progress < 1, False
        observations, info["action_mask"] = observe(
            step.tasks, step.options, step.providers, driver.progress, len(self._features)
        )
        if driver.extended:
            extend(step[:], driver.step_seconds, observations)
        if self.render_mode == "human":
            self.render()
        if self._with_mask:
            return {"observation": observations, "action_mask": info["action_mask"].copy()}, info
        return observations, info

    def _shown(self) -> Driver:
        """The way to the driver for all but `step`: what is shown of a step is then left intact."""
        self._was_shown = True
        if self._driver is None:
            raise gymnasium.error.ResetNeeded("Call reset() first.")
        return self._driver


class Metrics(dict[str, float]):
    """A dict that PyTorch also takes as the vector of its values, as TorchRL needs of an info."""

    def __dlpack__(self, **options: Any) -> Any:
        return np.array([*self.values()]).__dlpack__(**options)

    def __dlpack_device__(self) -> tuple[int, int]:
        return np.empty(0).__dlpack_device__()


def _by_name(metrics: list[dict[str, float]]) -> dict[str, np.ndarray]:
    table = np.array([list(row.values()) for row in metrics])
    return dict(zip(metrics[0], table.T, strict=True))
