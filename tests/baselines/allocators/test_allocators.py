"""Each simple allocator does what its description says."""

from functools import cache

import numpy as np
import pytest
from pytest import approx

from fusion_baselines.allocators.lyapunov import Lyapunov
from fusion_envs import InputError, ResourcesEnv, load_allocator, rollout
from helpers.resources_worlds import FLYING, RULES, SMALL, random_steps
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

BUSY = FLYING.replace(arrival=0.5, outage=0.3, spell_slots=1, bandwidth=3e6)
LEVELS = np.linspace(0, 1, 1001)


@cache
def busy_steps(scenario=BUSY):
    env = ResourcesEnv(scenario)
    return [env.devices for _ in random_steps(env)]


def choices_by(allocator, scenario=BUSY):
    """Yield the devices, a user, and that user's provider, share, power and frequency."""
    for devices in busy_steps(scenario):
        allocation = load_allocator(allocator).allocate(devices, devices.step)
        for j, choice in enumerate(zip(*allocation, strict=True)):
            yield devices, j, *choice


def usual_rate(devices, j, action):
    link = devices.links[j, action]
    return devices.scenario.bandwidth / (1 + link["rivals"]) * np.log2(1 + link["mean_snr"])


def queued_seconds(devices, j):
    """Of the processor and of the radio, flat out."""
    own = devices.queues[j]
    radio = own["bits"] / usual_rate(devices, j, own["target"]) if own["bits"] else 0.0
    return own["cycles"] / own["speed"], radio


def task_seconds(devices, j, action):
    """Of the whole new task alone, under that action."""
    task = devices.tasks[j]
    if action == 0:
        return task["cycles"] / devices.queues["speed"][j]
    host = devices.providers[devices.links["provider"][j, action]]
    computing = task["cycles"] / (host["speed"] / (1 + host["parts"]))
    return task["bits"] / usual_rate(devices, j, action) + computing


@pytest.mark.parametrize("name", ["local", "nearest", "fastest"])
def test_the_rule_runs_whole_tasks_flat_out(name):
    assert {tuple(levels) for _, _, _, *levels in choices_by(name)} == {(1, 1, 1)}


def test_local_offloads_nothing():
    assert {provider for _, _, provider, *_ in choices_by("local")} == {0}


def test_nearest_takes_the_nearest_open_es_in_reach():
    sites = np.array([(0, 0), (150, 0), (0, 150), (300, 300)])
    scenario = SMALL.replace(sites=sites.tolist(), outage=0.4, spell_slots=1)
    for devices, j, action, *_ in choices_by("nearest", scenario):
        task = devices.tasks[j]
        distances = np.hypot(*(sites - (task["x"], task["y"])).T)
        is_open = (devices.providers["seats"][::2] > 0) & (distances <= scenario.coverage)
        expected = 2 * np.where(is_open, distances, np.inf).argmin() if is_open.any() else -1
        assert devices.links["provider"][j, action] == expected


def test_nearest_takes_the_second_es_before_a_weaker_swarm_if_the_first_es_is_closed():
    devices = busy_steps()[0]
    links = np.zeros_like(devices.links)
    links["provider"] = [-1, -1, 1, 2, -1, -1, -1]
    links["mean_snr"] = [0, 0, 10, 500, 0, 0, 0]
    allocation = load_allocator("nearest").allocate(devices._replace(links=links), 0)
    assert allocation.provider[0] == 3


def test_uniform_takes_only_open_providers_and_each_of_them():
    taken = set()
    for devices, j, action, *_ in choices_by("uniform"):
        assert devices.mask[j, action]
        taken.add(action)
    assert taken >= {0, 1, 2, 3}


def test_fastest_takes_the_action_under_which_the_task_should_end_first():
    for devices, j, chosen, *_ in choices_by("fastest"):
        if not devices.has_task[j]:
            continue
        processor, radio = queued_seconds(devices, j)
        ends = {}
        for action in np.flatnonzero(devices.mask[j]):
            ends[action] = (radio if action else processor) + task_seconds(devices, j, action)
        assert chosen == min(ends, key=ends.get)


def squared_queues(devices, j, action, share):
    processor, radio = queued_seconds(devices, j)
    share = share if action else 0.0
    processor += (1 - share) * task_seconds(devices, j, 0)
    radio += share * task_seconds(devices, j, action)
    return processor**2 + radio**2


@pytest.mark.parametrize(("decisions", "shares"), [(["share"], LEVELS), ([], 1.0)])
def test_no_split_leaves_smaller_squared_queues_than_lyapunov_s(decisions, shares):
    scenario = BUSY.replace(decisions=decisions)
    for devices, j, chosen, share, _, _ in choices_by("lyapunov", scenario):
        if devices.has_task[j]:
            actions = np.flatnonzero(devices.mask[j])
            least = min(np.min(squared_queues(devices, j, action, shares)) for action in actions)
            assert squared_queues(devices, j, chosen, share) == approx(least, rel=1e-4)


@pytest.mark.parametrize("v", [0, 0.5, 8])
def test_lyapunov_s_frequency_minimises_drift_plus_v_times_energy(v):
    for devices, j, _, share, _, frequency in choices_by(Lyapunov(v)):
        queue, _ = queued_seconds(devices, j)
        if devices.has_task[j]:
            queue += (1 - share) * task_seconds(devices, j, 0)
        objective = v * devices.queues["power"][j] * LEVELS**3 - queue * LEVELS
        assert frequency == approx(LEVELS[objective.argmin()], abs=1e-3)


@pytest.mark.parametrize("v", [0, 0.5, 8])
def test_lyapunov_s_power_minimises_drift_plus_v_times_energy(v):
    for devices, j, action, share, power, _ in choices_by(Lyapunov(v)):
        _, queue = queued_seconds(devices, j)
        if action:
            queue += share * devices.tasks["bits"][j] / usual_rate(devices, j, action)
        target = devices.queues["target"][j] or action
        if target:
            link = devices.links[j, target]
            served = np.log2(1 + LEVELS * link["snr"]) / np.log2(1 + link["mean_snr"])
            objective = v * devices.queues["radio_power"][j] * LEVELS - queue * served
            assert power == approx(LEVELS[objective.argmin()], abs=1e-3)


@pytest.mark.parametrize("v", [-1, np.nan, np.inf, "1", None])
def test_lyapunov_refuses_a_v_that_is_no_weight(v):
    with pytest.raises(InputError, match="v must be a number of at least 0"):
        Lyapunov(v)


@pytest.mark.parametrize(
    "settings",
    [
        {"local_power": 0},
        {"energy_value": 0, "drop_cost": 0},
        {"server_seats": 0},
        {"server_gain_db": 0, "server_path_loss": 5},
        {"server_gain_db": 300, "server_path_loss": 0},
        {"human_target": 1e-3},
    ],
)
@pytest.mark.parametrize("name", RULES)
def test_every_rule_has_a_finite_cost_in_an_extreme_world(name, settings):
    (metrics,) = rollout(allocator=name, scenario=SMALL, episodes=1, slots=2, **settings)
    assert 0 < metrics["cost"] < np.inf
