"""Under random actions, the environment agrees with `resources_restatement.py`.

It does so too while an extension writes random values to every field.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from pytest import approx

from fusion_envs import ResourcesBatch
from fusion_envs.engine.stepping.hooks.fields import FIELDS
from helpers.resources_restatement import Game
from helpers.resources_worlds import SMALL
from helpers.scribbling import Notes, Scribbler
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

BASE = SMALL.replace(users=10, rician_k=None, arrival=0.5, bandwidth=3e6, user_speed=(5, 20))
FLIGHT = BASE.replace(
    flight=True, agent_pairs=5, uavs=(1, 2), battery_seconds=12, charge_seconds=6, map_side=250
)
SCENARIOS = {
    "shared band": BASE,
    "own bands": BASE.replace(shared_band=False),
    "slow servers": BASE.replace(server_speed=(2e9, 6e9), shared_band=False),
    "outages": BASE.replace(outage=0.4, spell_slots=1, slots=8, slot_seconds=4),
    "a server without seats": BASE.replace(site_seats=(0, 1, 1, 1)),
    "weak links": BASE.replace(min_snr_db=25),
    "many servers": BASE.replace(edge_servers=9, map_side=250),
    "only the share": BASE.replace(decisions=["share"]),
    "power and frequency": BASE.replace(decisions=["power", "frequency"]),
    "no decisions": BASE.replace(decisions=[]),
    "three rounds": BASE.replace(rounds=3, slots=2, slot_seconds=7),
    "other prices": BASE.replace(energy_value=0.3, drop_cost=7, hardware_weight=3, human_users=2),
    "short steps": BASE.replace(
        step_seconds=0.1,
        slot_seconds=1,
        human_target=0.7,
        machine_deadline=(0.3, 1.2),
        human_bits=(1e6, 4e6),
        machine_bits=(1e6, 4e6),
    ),
    "flight": FLIGHT,
    "flight in rounds": FLIGHT.replace(rounds=2, slots=2, outage=0.3, spell_slots=1),
    "only swarms": FLIGHT.replace(server_seats=0),
}
WRITTEN_ON = ("shared band", "slow servers", "outages", "three rounds", "short steps", "flight")
SCENARIOS |= {f"{name}, with writes": SCENARIOS[name] for name in WRITTEN_ON}
SCENARIOS["only swarms, with writes"] = SCENARIOS["only swarms"]
WITH_WRITES = [name for name in SCENARIOS if name.endswith("with writes")]
REWARDS = ("own", "team", "toll")


class ScriptedPilot:
    def __init__(self, actions):
        self.actions = actions

    def steer(self, sky, seed):
        return self.actions[sky.step]


class BothGames(NamedTuple):
    rewards: dict[str, list]
    restated_rewards: dict[str, list]
    metrics: dict[str, float]
    game: Game
    notes: Notes
    local_cycles_done: list[float]


def random_levels(random, shape):
    """Levels of exactly 0 and 1 have rules of their own, so they come up often."""
    return random.uniform(-0.15, 1.4, shape).clip(0, 1)


@cache
def both_games(name):
    scenario = SCENARIOS[name]
    random = np.random.default_rng(0)
    steering = random.uniform(-1, 1, (scenario.episode_steps, scenario.agent_pairs, 3))
    steering[..., 2] -= 0.7
    pilot = ScriptedPilot(steering) if scenario.flight else None
    batches = {}
    for reward in REWARDS:
        notes = Notes()  # Each batch has the same writes, and the last one's notes are used.
        extended = scenario.replace(extensions=[Scribbler(notes)] if name in WITH_WRITES else [])
        batches[reward] = ResourcesBatch(
            1, extended, pilot=pilot, reward=reward, actions="hybrid", autoreset=False
        )
        batches[reward].reset(seed=3)

    shown = ResourcesBatch(1, scenario, pilot=pilot, actions="hybrid")  # It has the tasks as drawn.
    shown.reset(seed=3)
    local_cycles_done = []
    market = shown._driver.episodes[0].market
    flights = steering.swapaxes(0, 1) if scenario.flight else ()
    game = Game(scenario, market.sites, market.fleet, shown.devices().queues, flights)
    rewards = {reward: [] for reward in REWARDS}
    restated_rewards = {reward: [] for reward in REWARDS}
    for step in range(scenario.episode_steps):
        devices = shown.devices()
        # Any action may be taken, but mostly an open one, so that bands and providers fill up.
        providers = (random.random((scenario.users, 7)) + 0.3 * devices.mask).argmax(axis=1)
        levels = random_levels(random, (scenario.users, len(scenario.decisions)))
        decided = dict(zip(scenario.decisions, levels.T, strict=True))
        ones = np.ones(scenario.users)
        columns = [decided.get(decision, ones) for decision in ("share", "power", "frequency")]
        choices = list(zip(providers, *columns, strict=True))

        outages = devices.providers["seats"][::2][: scenario.edge_servers] == 0
        actions = {"provider": providers[None], "levels": levels[None]}
        shown.step(actions)
        for reward, batch in batches.items():
            _, paid, _, _, info = batch.step(actions)
            rewards[reward].append(paid[0])
        local_cycles_done.append(batch._driver.device_queues.held.usage["computed"].sum())

        game.step(devices.tasks, devices.has_task, outages, choices, notes.writes.get(step))
        for reward in REWARDS:
            restated_rewards[reward].append(game.rewards(reward))
    metrics = {metric: values.item() for metric, values in info["metrics"].items()}
    return BothGames(rewards, restated_rewards, metrics, game, notes, local_cycles_done)


@pytest.mark.parametrize("reward", REWARDS)
@pytest.mark.parametrize("name", SCENARIOS)
def test_every_reward_of_every_step_agrees(name, reward):
    games = both_games(name)
    restated = games.restated_rewards[reward]
    np.testing.assert_allclose(games.rewards[reward], restated, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_metrics_agree(name):
    games = both_games(name)
    restated = games.game.metrics()
    assert {metric: games.metrics[metric] for metric in restated} == approx(restated, rel=1e-8)


@pytest.mark.parametrize("name", SCENARIOS)
def test_no_task_is_left_at_the_end(name):
    assert both_games(name).game.tasks == []


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_comparison_meets_both_drops_and_offloaded_tasks_that_end_in_time(name):
    offloaded = [task for task in both_games(name).game.ended if task.provider]
    assert {task.was_dropped for task in offloaded} == {False, True}


@pytest.mark.parametrize("name", ["outages", "weak links", "many servers", "only swarms"])
def test_the_comparison_meets_parts_that_return(name):
    assert any(task.was_returned for task in both_games(name).game.ended)


def test_the_comparison_meets_swarms_that_are_forced_home():
    assert both_games("flight").game.forced_returns > 0


def test_the_writes_reach_every_field_that_a_hook_may_change():
    writable = {
        (group, name) for group in FIELDS for name, field in FIELDS[group].items() if field.hooks
    }
    assert both_games("flight, with writes").notes.fields == writable


@pytest.mark.parametrize("name", WITH_WRITES)
def test_no_cycle_or_bit_is_lost_or_made_after_the_writes(name):
    games = both_games(name)
    for step, local_cycles in enumerate(games.local_cycles_done):
        balance = games.notes.balances[step]
        cycles = balance["cycles_left"] + balance["remote_cycles_done"] + local_cycles
        assert cycles == approx(balance["cycles"], rel=1e-12)
        assert balance["bits_left"] + balance["bits_sent"] == approx(balance["bits"], rel=1e-12)
