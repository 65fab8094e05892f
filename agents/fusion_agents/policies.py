"""Trained networks as schedulers and planners. Both take the action with the highest score."""

from os import PathLike
from pathlib import Path

import torch

from fusion_agents.networks import NETWORKS, Scorer
from fusion_agents.run_folder import RunFolder
from fusion_envs import Draft, Market, Plan, Schedule, Slot, observe_slot
from fusion_envs.core import one_torch_thread
from fusion_envs.offline import observe_draft


class LearnedScheduler:
    """Every user chooses once, from its own observation, at the same time as the others."""

    stateless = True

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        with torch.no_grad(), one_torch_thread():
            observations = torch.as_tensor(observe_slot(slot), device=_device(self.scorer))
            return Schedule(self.scorer(observations).argmax(dim=1).cpu().numpy())


class LearnedPlanner:
    """Builds a plan by the offline environment's actions."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer

    def plan(self, market: Market, seed: int) -> Plan:
        draft, device = Draft(market), _device(self.scorer)
        with torch.no_grad(), one_torch_thread():
            while not draft.done:
                observation = {
                    key: torch.as_tensor(value[None], dtype=torch.float32, device=device)
                    for key, value in observe_draft(draft).items()
                }
                draft.act(int(self.scorer(observation).argmax()))
        return draft.plan


def load_policy(folder: str | PathLike[str]) -> LearnedScheduler | LearnedPlanner:
    """A run's best checkpoint: a scheduler if it was trained online, a planner if offline."""
    run = RunFolder(Path(folder))
    described = run.read_description()
    with torch.random.fork_rng(devices=[]):  # Loading must not shift a learner's random numbers.
        scorer = NETWORKS[described.stage](described.hyperparameters().hidden)
    run.load_best(scorer)
    return LearnedScheduler(scorer) if described.stage == "online" else LearnedPlanner(scorer)


def _device(scorer: Scorer) -> torch.device:
    return next(scorer.parameters()).device
