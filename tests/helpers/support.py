"""Instances and data that several test files use."""

import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from fusion_envs import Market, OnlineEnv, Slot, load_planner, load_scenario, load_scheduler
from fusion_envs.engine.playing.asking import schedule_each
from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.engine.stepping.simulation import Simulation
from fusion_envs.model.trading.deployment import Deployment
from fusion_envs.stages import STAGES

ROOT = Path(__file__).parents[2]
SCENARIOS = ["tiny", "default", "medium", "large", "city"]

odd_on_purpose = pytest.mark.filterwarnings("ignore::fusion_envs.engine.RunWarning")
"""For tests whose scenario makes no sense as a study, and is rightly warned of."""


def real_data(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is public data that the project does not ship")
    return path


class PlayedRound(NamedTuple):
    market: Market
    deployment: Deployment
    slots: list[Slot]
    profiles: list[np.ndarray]
    tallies: np.ndarray


def play_rounds(episode, planner, scheduler):
    """Play an episode, and yield each round just before it is booked."""
    planner, scheduler, driver = load_planner(planner), load_scheduler(scheduler), Driver([episode])
    while not episode.done:
        deployment, slots, profiles = episode.deployed(planner), [], []
        for slot in driver.preview(deployment):
            driver.play(schedule_each(driver, [scheduler]))
            slots.append(slot), profiles.append(driver.seats.outcome.profiles[0].copy())
        yield PlayedRound(
            episode.market, deployment, slots, profiles, driver.round.tallies[0].copy()
        )
        driver.close_round([deployment])


def played_rounds(count, scenario="default", planner="off-aic2", scheduler="pg-brd", **changes):
    """The first round of `count` episodes."""
    simulation = Simulation(load_scenario(scenario, **changes), split="test")
    return [next(play_rounds(simulation.episode(n), planner, scheduler)) for n in range(count)]


def slots(count, scenario="default", **changes):
    rounds = played_rounds(count, scenario, **changes)
    return [played.slots[n % len(played.slots)] for n, played in enumerate(rounds)]


def markets(count, scenario="default", **changes):
    simulation = Simulation(load_scenario(scenario, **changes), split="test")
    return [simulation.episode(seed).market for seed in range(count)]


def daily_loads(rows=600, series=4, seed=0):
    random = np.random.default_rng(seed)
    phase = 2 * np.pi * (np.arange(rows)[:, None] / 24 + random.random(series))
    return (50 + 30 * np.sin(phase) + random.normal(0, 3, (rows, series))).round(2)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def finish(env, observation=None):
    """Play to the end with fixed choices, and return all that the environment gave."""
    seen = [observation]
    if isinstance(env.unwrapped, OnlineEnv):
        while env.agents:
            seen.append(env.step({agent: j % 7 for j, agent in enumerate(env.agents)}))
        return seen
    while len(seen) == 1 or not seen[-1][2]:
        seen.append(env.step(np.flatnonzero(env.unwrapped.action_masks())[-1]))
    return seen


def learner_of(stage, algo, settings, scenario, seed=0, **arguments):
    """A new learner, as training would make it."""
    from fusion_agents.algorithms.catalogue import algorithm_for
    from fusion_agents.algorithms.learner import Setup

    algorithm = algorithm_for(stage, algo)
    scenarios = [load_scenario(scenario)]
    setup = Setup(STAGES[stage], algorithm.kinds[stage], scenarios, arguments, seed, "cpu")
    return algorithm.make(setup, settings)
