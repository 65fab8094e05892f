"""With NUMBA_DISABLE_JIT=1 the kernels run as plain Python, and give the compiled numbers."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from pytest import approx

from fusion_baselines import Lookahead, Reserve
from fusion_envs import FlightBatch, OfflineEnv, OnlineBatch, load_scenario, rollout
from fusion_envs.engine import registered
from fusion_envs.stages import STAGES

PLAIN = load_scenario("tiny", users=20, slots=3, outage=0.1, crowd=0.1)
QUEUES = PLAIN.replace(step_seconds=2, slot_seconds=4)
FLIGHT = QUEUES.replace(flight=True)
SCENARIOS = {"plain": PLAIN, "queues": QUEUES, "flight": FLIGHT}
BRIEFER = {"lookahead": Lookahead(samples=1), "reserve": Reserve(samples=2)}
"""These call the same kernels as with their defaults, but far less often."""


def rollouts(role, scenario):
    """The metrics of each shipped rule. Trained policies call no kernels of their own."""
    numbers = {}
    for name, entry in registered(role).items():
        if entry.value.startswith("fusion_baselines."):
            method = BRIEFER.get(name, name)
            (metrics,) = rollout(**{role: method}, scenario=scenario, episodes=1)
            numbers[f"{role} {name}"] = list(metrics.values())
    return numbers


def offline_episode(scenario):
    """Every number that the environment gives, under the last open action."""
    env = OfflineEnv(scenario)
    observation, _ = env.reset(seed=0)
    numbers = []
    is_over = False
    while not is_over:
        for part in observation.values():
            numbers += part.ravel().tolist()
        action = np.flatnonzero(env.action_masks())[-1]
        observation, reward, is_over, _, _ = env.step(action)
        numbers.append(reward)
    return numbers


def batch_episode(batch):
    """Every observation and reward, under each agent's last open action."""
    observations, info = batch.reset(seed=0)
    numbers = []
    for _ in range(batch.episode_steps):
        numbers += observations.ravel().tolist()
        masks = info["action_mask"]
        actions = (masks * np.arange(masks.shape[-1])).argmax(axis=-1)
        observations, rewards, _, _, info = batch.step(actions)
        numbers += rewards.ravel().tolist()
    return numbers


def numbers_of(scenario):
    numbers = {}
    for reward in STAGES["online"].rewards:
        numbers[f"online {reward}"] = batch_episode(OnlineBatch(1, scenario, reward=reward))
    if scenario.flight:
        numbers["flight"] = batch_episode(FlightBatch(1, scenario, actions="waypoint"))
        numbers |= rollouts("pilot", scenario)
    else:
        numbers["offline"] = offline_episode(scenario)
        numbers |= rollouts("scheduler", scenario)
    if not scenario.queues:  # Planners take longest, and plan alike with queues.
        numbers |= rollouts("planner", scenario)
    return numbers


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENARIOS)
def test_interpreted_kernels_give_the_compiled_numbers_without_a_warning(name):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, __file__, name], env=environment, text=True)
    interpreted = json.loads(printed)
    compiled = numbers_of(SCENARIOS[name])
    assert list(interpreted) == list(compiled)
    for run, numbers in compiled.items():
        assert interpreted[run] == approx(numbers, rel=1e-5, abs=1e-6, nan_ok=True), run


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    print(json.dumps(numbers_of(SCENARIOS[sys.argv[1]])))
