"""The shipped policies. Schedulers and planners have weights for the paper's game and for one with
memory."""

from collections.abc import Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

from fusion_agents.policies import LearnedScheduler
from fusion_agents.run_folder import load_policy
from fusion_envs import Market, Plan, Schedule, Slot
from fusion_envs.model import checked_activity, checked_market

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
    stateless = True

    def __init__(self, algo: str) -> None:
        self.algo = algo

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        return self.schedule_many([slot], [seed])[0]

    def schedule_many(self, slots: Sequence[Slot], seeds: Sequence[int]) -> list[Schedule]:
        """The slots must be of one scenario."""
        queues = checked_activity(slots[0]).step_seconds <= LONGEST_QUEUE_STEP
        return _policy(f"online-{self.algo}" + "-queues" * queues).schedule_many(slots, seeds)


class PretrainedPlanner:
    stateless = True

    def __init__(self, algo: str) -> None:
        self.algo = algo

    def plan(self, market: Market, seed: int) -> Plan:
        recharges = checked_market(market).scenario.recharge_rounds > 0
        return _policy(f"offline-{self.algo}" + "-day" * recharges).plan(market, seed)


def _pilot(algo: str) -> Any:
    return _policy(f"flight-{algo}")


ppo_pilot, maddpg_pilot = (partial(_pilot, algo) for algo in ("ppo", "maddpg"))
ppo_scheduler, dqn_scheduler, maddpg_scheduler, gnn_scheduler = (
    partial(PretrainedScheduler, algo) for algo in ("ppo", "dqn", "maddpg", "gnn")
)
ppo_planner, dqn_planner = (partial(PretrainedPlanner, algo) for algo in ("ppo", "dqn"))
