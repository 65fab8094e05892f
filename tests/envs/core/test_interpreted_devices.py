"""With NUMBA_DISABLE_JIT=1 the resources game gives the compiled numbers."""

import json
import os
import subprocess
import sys
import warnings

import numpy as np
import pytest
from pytest import approx

from fusion_envs import ResourcesBatch, load_scenario, rollout
from fusion_envs.engine import registered

SCENARIO = load_scenario(
    "resources",
    users=4,
    slots=3,
    slot_seconds=6,
    arrival=0.6,
    outage=0.3,
    flight=True,
    agent_pairs=2,
    server_seats=1,
)


def batch_episode():
    """Every observation, state and reward, under random actions."""
    batch = ResourcesBatch(1, SCENARIO, forecaster="oracle", reward="toll")
    batch.reset(seed=0)
    random = np.random.default_rng(0)
    numbers = []
    for _ in range(batch.episode_steps):
        observations, rewards, *_ = batch.step(random.uniform(-1.2, 1.2, (1, SCENARIO.users, 10)))
        for array in (observations, batch.state(), rewards):
            numbers += array.ravel().tolist()
    return numbers


def all_numbers():
    numbers = {"batch": batch_episode()}
    for name, entry in registered("allocator").items():
        if entry.value.startswith("fusion_baselines."):
            (metrics,) = rollout(allocator=name, forecaster="oracle", scenario=SCENARIO, episodes=1)
            numbers[name] = list(metrics.values())
    return numbers


@pytest.mark.slow
def test_interpreted_kernels_give_the_compiled_numbers_without_a_warning():
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    printed = subprocess.check_output([sys.executable, __file__], env=environment, text=True)
    interpreted = json.loads(printed)
    for run, numbers in all_numbers().items():
        assert interpreted[run] == approx(numbers, rel=1e-5, abs=1e-6), run


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    print(json.dumps(all_numbers()))
