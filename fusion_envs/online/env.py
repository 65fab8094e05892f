"""`fusion/Online-v0`, the PettingZoo environment of the online stage."""

import pickle
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from operator import itemgetter
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces
from pettingzoo import ParallelEnv

from fusion_envs.core.errors import InputError, fixed, whole_number
from fusion_envs.data.loading import TraceLike
from fusion_envs.engine.catalogue import ScenarioLike, with_settings
from fusion_envs.engine.plugins import ForecasterLike, PlannerLike, SchedulerLike
from fusion_envs.engine.step_outcome import RewardLike
from fusion_envs.model.providers import ACTIONS
from fusion_envs.model.step.outcome import checked_choices
from fusion_envs.model.step.slot import Slot
from fusion_envs.online.batch import OnlineBatch
from fusion_envs.rendering.display import RENDER_METADATA

_VALID = bytes(range(ACTIONS))
Observations = dict[str, Any]
Infos = dict[str, dict[str, Any]]


class OnlineEnv(ParallelEnv):
    """Human users (`hu_0`, …) and machine users (`mu_0`, …) choose where to run their tasks.

    **Actions.** All choose at once, in each slot or step. 0 is local; 1, 3 and 5 are the edge
    servers of the user's three nearest sites; 2, 4 and 6 are the UAV pools there. The mask is
    `infos[agent]["action_mask"]`. A provider that is asked by too many admits them in a seeded
    random order. The rest, and anyone who chose a masked action, run locally.

    **Observation.** 60 floats: 6 for the task, and 9 for each of actions 1 to 6. A scenario with
    queues or absent tasks appends 7 for the task in progress, and 5 for each of those actions.
    docs/online.md gives each feature's unit and bounds. `state()` describes all providers.

    **Reward**, in hundreds of money. `marginal` is Eq. 21 at the final profile. `own` is the user's
    utility, Eq. 15 or 17. `team` is an equal share of the slot's welfare, before the fleet's cost.
    `difference` is what the user adds to W(π), less what the one whom it keeps out would add.
    With queues, money accrues from step to step: see docs/memory.md. A function takes a
    `StepOutcome`, and returns an array of shape (envs, users).

    **End.** All agents terminate after the last round's last step; then `infos[agent]["metrics"]`
    holds the episode's metrics.

    Args:
        scenario: A name, a TOML file, a dict of settings or a `Scenario`.
        trace: A file, an array or a `Trace`; None is the built-in trace.
        split: The part of the trace to draw from: train, validation or test.
        forecaster: Makes the forecast that the planner sees.
        planner: Places the UAVs before each round.
        reward: marginal, own, team, difference, a function, or its `module:function`.
        render_mode: None, rgb_array or human.
        max_cycles: Truncate an episode after this many steps; it then has no metrics.
        details: Every `info` has the same keys: `action_mask`, the `metrics` so far, and the user's
            `served`, `provider`, `delay`, `energy` and `utility`, as in `StepOutcome`.
        mask_in_observation: The observation is a `Dict` of `observation` and `action_mask`.
        settings: Changes to the scenario, such as `human_users=30`.
    """

    metadata = {**RENDER_METADATA, "name": "fusion/Online-v0", "is_parallelizable": True}  # noqa: RUF012
    scenario = fixed("_batch.scenario")

    def __init__(
        self,
        scenario: ScenarioLike = "default",
        trace: TraceLike = None,
        split: str = "train",
        forecaster: ForecasterLike = "pro-lnn",
        planner: PlannerLike = "off-aic2",
        reward: RewardLike = "marginal",
        render_mode: str | None = None,
        max_cycles: int | None = None,
        details: bool = False,
        mask_in_observation: bool = False,
        **settings: Any,
    ) -> None:
        scenario = with_settings(OnlineEnv, scenario, settings)
        options = {"details": details, "mask_in_observation": mask_in_observation}
        self._batch = OnlineBatch(
            1, scenario, trace, split, forecaster, planner, reward, render_mode, False, **options
        )
        self.render_mode = render_mode
        self.max_cycles = None if max_cycles is None else whole_number("max_cycles", max_cycles, 1)
        self.possible_agents = [f"hu_{j}" for j in range(self.scenario.human_users)]
        self.possible_agents += [f"mu_{j}" for j in range(self.scenario.machine_users)]
        self.agents: list[str] = []
        self.state_space = self._batch.single_state_space
        self.observation_spaces = dict.fromkeys(
            self.possible_agents, self._batch.single_observation_space
        )
        self._steps, self._is_a_copy, self._samplers = 0, False, pickle.dumps({})
        # Copying a dict is several times faster than growing one.
        self._all = {flag: dict.fromkeys(self.possible_agents, flag) for flag in (False, True)}
        self._pick = itemgetter(*self.possible_agents)

    def __getstate__(self) -> dict[str, Any]:
        """Copying the action spaces would take longer than all else, so it waits for their use."""
        state: dict[str, Any] = vars(self) | {"_is_a_copy": True}
        if made := state.pop("action_spaces", None):
            used = {agent: s._np_random for agent, s in made.items() if s._np_random}
            state["_samplers"] = pickle.dumps({a: g.bit_generator.state for a, g in used.items()})
        return state

    @cached_property
    def action_spaces(self) -> dict[str, spaces.Discrete]:
        """A space holds a random generator, so agents that shared one could not be seeded apart."""
        made: dict[str, spaces.Discrete] = {
            a: spaces.Discrete(ACTIONS) for a in self.possible_agents
        }
        for agent, state in pickle.loads(self._samplers).items():
            made[agent].np_random.bit_generator.state = state
        return made

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Discrete:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, Infos]:
        if self._is_a_copy and seed is None and self.agents and not self._steps:
            warnings.warn(
                "This environment was copied just after a reset, so all such copies play the same "
                "episodes. Copy it before any reset, or give each copy a seed of its own.",
                stacklevel=2,
            )
        observations, info = self._batch.reset(seed=seed, options=options)
        self.agents, self._steps, self._is_a_copy = self.possible_agents.copy(), 0, False
        return self._by_agent(observations, info)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[Observations, dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            if self._steps and not actions:  # Wrappers that hide dead agents step once more.
                return {}, {}, {}, {}, {}
            raise gymnasium.error.ResetNeeded("No episode is under way: call reset().")
        rows, rewards, ends, _, info = self._batch.step(self._as_row(self._in_order(actions)))
        observations, infos = self._by_agent(rows, info)
        self._steps += 1
        terminated = ends.item(0)
        truncated = not terminated and self._steps == self.max_cycles
        if terminated or truncated:
            self.agents = []
        paid = self._named(rewards[0].tolist())
        ended, cut = self._all[terminated].copy(), self._all[truncated].copy()
        return observations, paid, ended, cut, infos

    def state(self) -> np.ndarray:
        return self._batch.state()[0]

    @property
    def slot(self) -> Slot:
        """The current slot, as a scheduler gets it."""
        return self._batch.slot()

    def consult(self, scheduler: SchedulerLike) -> dict[str, int]:
        """The actions with which a scheduler would play this slot. Its messages are counted."""
        return self._named(self._batch.consult(scheduler)[0].tolist())

    def render(self) -> np.ndarray | None:
        return self._batch.render()

    def close(self) -> None:
        self._batch.close()

    def _in_order(self, actions: Mapping[str, Any]) -> Sequence[Any]:
        if not isinstance(actions, (dict, Mapping)):
            raise InputError("Actions must be a dict from each agent's name to its action.")
        if len(actions) == len(self.agents):
            try:
                return self._pick(actions) if len(actions) > 1 else [self._pick(actions)]
            except KeyError:
                pass
        strangers = [name for name in actions if name not in self.observation_spaces]
        missing = [agent for agent in self.agents if agent not in actions]
        fault = f"Unknown agent {strangers[0]!r}" if strangers else f"No action for {missing[0]!r}"
        raise InputError(f"{fault}. Give one to each of {self.agents[0]} … {self.agents[-1]}.")

    def _as_row(self, actions: Sequence[Any]) -> np.ndarray:
        try:
            row = bytes(actions)  # By this way, small whole numbers convert five times as fast.
            if not row.translate(None, _VALID):
                return np.frombuffer(row, np.uint8)[None]
        except (TypeError, ValueError):
            pass
        for agent, action in zip(self.agents, actions, strict=True):
            try:
                checked_choices(action, ())
            except InputError:
                hint = " Take it out of its array with .item()." * (getattr(action, "ndim", 0) > 0)
                raise InputError(
                    f"Invalid action {action!r} for {agent!r}. Valid: one whole number from "
                    f"0 (local) to {ACTIONS - 1}.{hint}"
                ) from None
        return np.array(actions)[None]

    def _by_agent(self, observations: Any, info: dict[str, Any]) -> tuple[Observations, Infos]:
        infos = self._batch.spread(info, [{"action_mask": m} for m in info["action_mask"][0]])
        if isinstance(observations, dict):
            pairs = zip(observations["observation"][0], observations["action_mask"][0], strict=True)
            observations = [[{"observation": row, "action_mask": mask} for row, mask in pairs]]
        return self._named(observations[0]), self._named(infos)

    def _named(self, values: Iterable[Any]) -> dict[str, Any]:
        named: dict[str, Any] = self._all[False].copy()
        named.update(zip(self.possible_agents, values, strict=False))
        return named
