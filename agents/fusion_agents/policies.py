"""Trained networks as methods. Each takes the action that scores best.

They read only the built-in features, which come before any that extensions add.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from fusion_agents.networks.devices import DeviceNetwork
from fusion_agents.networks.scorers import Scorer
from fusion_agents.networks.swarms import SwarmNetwork
from fusion_agents.sb3.choices import has_choice
from fusion_agents.sb3.goals import steer_to_goals
from fusion_agents.sb3.graphs import with_providers
from fusion_envs import (
    Allocation,
    Devices,
    Draft,
    Market,
    Plan,
    Schedule,
    Sky,
    Slot,
    observe_devices,
    observe_sky,
    observe_slot,
    steer_to_waypoints,
)
from fusion_envs.core import one_torch_thread
from fusion_envs.flight import View
from fusion_envs.model import allocation_of, checked_slot
from fusion_envs.offline import observe_draft
from fusion_envs.resources import FEATURES, actions_named

_SWARM_FEATURES = len(View().features)


class LearnedScheduler:
    """Every user chooses once, from its own observation, at the same time as the others.

    Attributes:
        least_value: No user takes an option whose `value` is below this (money).
    """

    stateless = True
    least_value = -np.inf

    def __init__(self, scorer: Any) -> None:
        self.scorer = scorer

    def schedule(self, slot: Slot, seed: int) -> Schedule:
        return self.schedule_many([slot], [seed])[0]

    def schedule_many(self, slots: Sequence[Slot], seeds: Sequence[int]) -> list[Schedule]:
        rows = [observe_slot(slot, bool(self.scorer.extended)) for slot in slots]
        observations = self._inputs(np.concatenate(rows), slots)
        choosing = has_choice(observations)
        scores = _outputs(self.scorer, observations[choosing])
        values = np.concatenate([slot.options["value"] for slot in slots])[choosing]
        choices = np.zeros(len(observations), np.int64)
        choices[choosing] = np.where(values < self.least_value, -np.inf, scores).argmax(axis=1)

        ends = np.cumsum([len(slot_rows) for slot_rows in rows])
        polls = getattr(self.scorer, "polls", 0)
        return [Schedule(slot_choices, polls) for slot_choices in np.split(choices, ends[:-1])]

    def _inputs(self, observations: np.ndarray, slots: Sequence[Slot]) -> np.ndarray:
        return observations


class PollingScheduler(LearnedScheduler):
    """Users poll their providers before they choose. Each poll counts as one of PG-BRD's does."""

    # The engine trusts these two only where a class declares them itself, so they are repeated.
    stateless = True
    schedule_many = LearnedScheduler.schedule_many

    def _inputs(self, observations: np.ndarray, slots: Sequence[Slot]) -> np.ndarray:
        slots = [checked_slot(slot) for slot in slots]
        providers = np.concatenate([slot.options["provider"] for slot in slots])
        provider_counts = [len(slot.providers) for slot in slots]
        first_of_slot = np.cumsum([0, *provider_counts[:-1]])
        first_of_user = first_of_slot.repeat([len(slot.tasks) for slot in slots])
        return with_providers(observations, providers, first_of_user[:, None])


class LearnedPlanner:
    """Builds a plan by the offline environment's actions."""

    stateless = True

    def __init__(self, scorer: Scorer) -> None:
        self.scorer = scorer

    def plan(self, market: Market, seed: int) -> Plan:
        draft = Draft(market)
        device = _device(self.scorer)
        with torch.no_grad(), one_torch_thread():
            while not draft.done:
                if not draft.mask[1:].any():  # There is no choice to ask the network about.
                    draft.end_route()
                    continue
                observation = {
                    key: torch.as_tensor(value[None], dtype=torch.float32, device=device)
                    for key, value in observe_draft(draft, bool(self.scorer.extended)).items()
                }
                draft.act(int(self.scorer(observation).argmax()))
        return draft.plan


class LearnedPilot:
    """Every swarm steers from its own observation, at the same time as the others."""

    stateless = True

    def __init__(self, scorer: SwarmNetwork) -> None:
        self.scorer = scorer

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        observations = observe_sky(sky)[:, :_SWARM_FEATURES]
        if self.scorer.steers or self.scorer.picks_goals:
            return velocities(self.scorer, observations)
        return steer_to_waypoints(sky, _outputs(self.scorer, observations).argmax(axis=1))


class LearnedAllocator:
    """Every user runs its device from its own observation, at the same time as the others."""

    stateless = True

    def __init__(self, scorer: DeviceNetwork) -> None:
        self.scorer = scorer
        self._actions = actions_named(scorer.actions, scorer.decisions)

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        rows = observe_devices(devices)[:, : len(FEATURES)]
        observations = torch.as_tensor(rows, device=_device(self.scorer))
        with torch.no_grad(), one_torch_thread():
            actions = self.scorer.best_actions(observations)
        return allocation_of(self._actions.choices(actions, devices.mask))


class LearnedPair:
    """The two networks of the joint stage. It is both an allocator and a pilot."""

    stateless = True

    def __init__(self, scorer: Any) -> None:
        self.scorer = scorer
        self._allocator = LearnedAllocator(scorer["users"])
        self._pilot = LearnedPilot(scorer["swarms"])

    def allocate(self, devices: Devices, seed: int) -> Allocation:
        return self._allocator.allocate(devices, seed)

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        return self._pilot.steer(sky, seed)


def velocities(scorer: SwarmNetwork, observations: np.ndarray) -> np.ndarray:
    """A row of actions for each row of observations, by a network that steers or picks goals."""
    outputs = _outputs(scorer, observations)
    if scorer.picks_goals:
        return steer_to_goals(observations, outputs.argmax(axis=1))
    return outputs


def _outputs(scorer: Scorer, observations: np.ndarray) -> np.ndarray:
    inputs = torch.as_tensor(observations, device=_device(scorer))
    with torch.no_grad(), one_torch_thread():
        return scorer(inputs).cpu().numpy()


def _device(scorer: torch.nn.Module) -> torch.device:
    return next(scorer.parameters()).device
