"""A moment's use of each part of the project, so that all its kernels are compiled and cached.

Numba compiles a kernel for the types of its arguments, so only real calls reach the right code.
"""

import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from fusion_baselines import hindsight_bound
from fusion_envs import (
    Extension,
    FlightEnv,
    JointEnv,
    OfflineEnv,
    OnlineEnv,
    ResourcesEnv,
    StepOutcome,
    load_planner,
    load_scenario,
    observe_devices,
    observe_slot,
    rollout,
    sample_rounds,
    score_choices,
)
from fusion_envs.core import compiling
from fusion_envs.engine import DEFAULT_METHODS, registered
from fusion_envs.model import settle
from fusion_envs.stages import STAGES
from fusion_train.experiments.code import is_ours

_PLAIN = load_scenario("tiny", users=20, slots=3, outage=0.1, crowd=0.1)
_QUEUES = _PLAIN.replace(step_seconds=2, slot_seconds=4)
_RECHARGING = _PLAIN.replace(rounds=2, recharge_rounds=1)
_FLIGHT = _QUEUES.replace(flight=True)
_DEVICES = _QUEUES.replace(device_queues=True, slots=4)
_DEVICES_WITH_FLIGHT = _DEVICES.replace(flight=True)
_SCENARIOS_BY_ROLE = {
    "planner": [_PLAIN, _RECHARGING],
    "scheduler": [_PLAIN, _QUEUES],
    "pilot": [_FLIGHT],
    "allocator": [_DEVICES, _DEVICES_WITH_FLIGHT],
}


class _BuiltInModel:
    """A channel and a workload that change nothing, but reach the kernels of a user's models."""

    def gains(self, links: Any, moment: Any, seed: int) -> np.ndarray:
        return links.gains

    def tasks(self, drawn: Any, moment: Any, seed: int) -> Any:
        return drawn


class _EveryHook(Extension):
    """It changes what has kernels of its own."""

    def prepare(self, step: Any) -> None:
        step.users.cycles *= 2

    def act(self, step: Any) -> None:
        step.providers.speed *= 2

    def finish(self, step: Any) -> None:
        step.users.cost += 1


def _delay(step: StepOutcome) -> np.ndarray:
    return step.delay


def _play_method(role: str, name: str) -> None:
    team: dict[str, Any] = {role: name}
    for scenario in _SCENARIOS_BY_ROLE[role]:
        rollout(**team, scenario=scenario, episodes=2, metrics=[_delay])


def _play_online() -> None:
    for scenario in (_PLAIN, _QUEUES, _FLIGHT):
        for reward in STAGES["online"].rewards:
            env = OnlineEnv(scenario, reward=reward, details=True)
            _play_episode(env, DEFAULT_METHODS["scheduler"])


def _play_flight() -> None:
    for actions in ("velocity", "waypoint", "heading"):
        for scenario in (_FLIGHT, _DEVICES_WITH_FLIGHT):
            env = FlightEnv(scenario, actions=actions, details=True)
            _play_episode(env, DEFAULT_METHODS["pilot"])


def _play_resources() -> None:
    kinds_of_action = ("box", "hybrid", "discrete")
    rewards = STAGES["resources"].rewards
    for scenario in (_DEVICES, _DEVICES_WITH_FLIGHT):
        for actions, reward in product(kinds_of_action, rewards):
            env = ResourcesEnv(
                scenario, reward=reward, actions=actions, details=True, full_state=True
            )
            _play_episode(env, DEFAULT_METHODS["allocator"])


def _play_joint() -> None:
    for reward in STAGES["joint"].rewards:
        env = JointEnv(_DEVICES_WITH_FLIGHT, user_reward=reward, details=True)
        _play_episode(env, DEFAULT_METHODS["allocator"], DEFAULT_METHODS["pilot"])


def _play_episode(env: OnlineEnv | FlightEnv | ResourcesEnv | JointEnv, *methods: str) -> None:
    env.reset(seed=0)
    while env.agents:
        env.state()
        env.step(env.consult(*methods))


def _play_offline() -> None:
    for scenario in (_PLAIN, _RECHARGING):
        env = OfflineEnv(scenario)
        env.reset(seed=0)
        for action in env.consult(DEFAULT_METHODS["planner"]):
            env.step(action)


def _use_building_blocks() -> None:
    """Call the public functions from which users build their own methods."""
    env = OfflineEnv(_PLAIN)
    env.reset(seed=0)
    auction = load_planner("off-aic2")
    plan = auction.plan(env.market, 0)
    settle(auction, env.market, plan, 0)
    sampled_round = sample_rounds(env.market, 1, 0)[0]
    slot = sampled_round.slots(plan)[0]
    score_choices(slot, np.ones(_PLAIN.users, np.int64))
    observe_slot(slot, extended=True)

    resources = ResourcesEnv(_DEVICES)
    resources.reset(seed=0)
    observe_devices(resources.devices)


def _find_bounds() -> None:
    for scenario in (_PLAIN, _QUEUES):
        hindsight_bound(scenario=scenario, episodes=1)


def _play_user_models() -> None:
    model = _BuiltInModel()
    for scenario in (_PLAIN, _FLIGHT, _DEVICES, _DEVICES_WITH_FLIGHT):
        rollout(scenario=scenario, channel=model, workload=model, episodes=1)


def _play_extensions() -> None:
    for scenario in (_DEVICES, _DEVICES_WITH_FLIGHT):
        rollout(scenario=scenario, episodes=1, extensions=[_EveryHook()])


def parts() -> list[Callable[[], None]]:
    """The parts of the warm-up. Each part can run in a process of its own."""
    found: list[Callable[[], None]] = [
        _play_offline,
        _play_flight,
        _play_online,
        _play_resources,
        _play_joint,
        _play_extensions,
        _use_building_blocks,
        _find_bounds,
        _play_user_models,
    ]
    for role in _SCENARIOS_BY_ROLE:
        for name, entry in registered(role).items():
            if is_ours(entry.value):
                found.append(partial(_play_method, role, name))
    return found


def run_quietly(part: Callable[[], None]) -> str | None:
    """Run a part without notes or warnings. Return why kernels cannot be saved, if they cannot."""
    compiling.is_quiet = True
    with warnings.catch_warnings(action="ignore"):
        part()
    return compiling.unsaved
