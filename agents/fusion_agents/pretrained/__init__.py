"""The shipped policies.

Schedulers have weights for the paper's game and for queues, and planners for the paper's game and
for UAVs that recharge. PPO's allocator and pilot each have weights of their own, and a pair that
trained together.
"""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from fusion_agents.policies import LearnedScheduler
from fusion_agents.runs.folder import load_policy
from fusion_envs import Allocation, Devices, Market, Plan, Schedule, Sky, Slot
from fusion_envs.model import checked_activity, checked_devices, checked_market, checked_sky

FOLDER = Path(__file__).parent
LONGEST_QUEUE_STEP = 3.0
"""In longer steps (s) most tasks end at once, so the paper's weights fit better."""
LEAST_VALUE = -100.0
"""Training has next to no option that loses over 100 money, so no network can judge one."""


@cache
def _policy(name: str) -> Any:
    policy = load_policy(FOLDER / name)
    if isinstance(policy, LearnedScheduler):
        policy.least_value = LEAST_VALUE
    return policy


class PretrainedScheduler:
    """Schedules with the weights that fit the length of the scenario's steps."""

    stateless = True

    def __init__(self, algo: str) -> None:
        self.algo = algo

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        return self.schedule_many([slot], [seed])[0]

    def schedule_many(self, slots: Sequence[Slot], seeds: Sequence[int]) -> list[Schedule]:
        """The slots must be of one scenario."""
        name = f"online-{self.algo}"
        if checked_activity(slots[0]).step_seconds <= LONGEST_QUEUE_STEP:
            name += "-queues"
        return _policy(name).schedule_many(slots, seeds)


class PretrainedPlanner:
    """Plans with the weights that fit whether the scenario's UAVs recharge."""

    stateless = True

    def __init__(self, algo: str) -> None:
        self.algo = algo

    def plan(self, market: Market, seed: int) -> Plan:
        name = f"offline-{self.algo}"
        if checked_market(market).scenario.recharge_rounds > 0:
            name += "-day"
        return _policy(name).plan(market, seed)


class PretrainedAllocator:
    """With flight it has the weights that trained beside the pilot of the same name."""

    stateless = True

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        name = "joint-ppo" if checked_devices(devices).scenario.flight else "resources-ppo"
        return _policy(name).allocate(devices, seed)


class PretrainedPilot:
    """With device queues it has the weights that trained beside the allocator of the same name."""

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        name = "joint-ppo" if checked_sky(sky).scenario.device_queues else "flight-ppo"
        return _policy(name).steer(sky, seed)


# These are the entry points that pyproject.toml names.
ppo_scheduler = partial(PretrainedScheduler, "ppo")
dqn_scheduler = partial(PretrainedScheduler, "dqn")
maddpg_scheduler = partial(PretrainedScheduler, "maddpg")
gnn_scheduler = partial(PretrainedScheduler, "gnn")
ppo_planner = partial(PretrainedPlanner, "ppo")
dqn_planner = partial(PretrainedPlanner, "dqn")
ppo_allocator = PretrainedAllocator
ppo_pilot = PretrainedPilot
maddpg_pilot = partial(_policy, "flight-maddpg")
