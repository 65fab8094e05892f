"""What `patrol` does that `chase` does not, and the floor `waypoint-1`."""

import numpy as np
import pytest
from pytest import approx

from fusion_envs import FlightBatch, load_pilot, load_scenario, rollout

ONE_SITE = load_scenario(
    "flight", sites=[[0, 0]], server_seats=0, agent_pairs=1, users=20, outage=0, crowd=0
)


def swarms_after_each_step(pilot, scenario):
    """(steps, APs) records."""
    batch = FlightBatch(1, scenario, autoreset=False)
    batch.reset(seed=0)
    seen = []
    for _ in range(batch.episode_steps):
        batch.step(batch.consult(pilot))
        seen.append(batch.sky().swarms)
    return np.array(seen)


@pytest.mark.parametrize(("step_seconds", "speed"), [(2, 10), (10, 10), (60, 100 / 60)])
def test_it_circles_at_the_cheapest_speed_that_keeps_it_near_its_site(step_seconds, speed):
    scenario = ONE_SITE.replace(step_seconds=step_seconds, slots=5)
    swarm = swarms_after_each_step("patrol", scenario)[1:, 0]
    assert np.hypot(swarm["east"], swarm["north"]) == approx(speed)
    assert np.hypot(swarm["x"], swarm["y"]) == approx(speed * step_seconds / 2)


def test_it_charges_only_what_the_rest_of_the_episode_needs():
    """From empty it gains 2 s of battery a second, so a third of 600 s charges the rest."""
    scenario = ONE_SITE.replace(slots=10, start_charge=0)
    assert swarms_after_each_step("patrol", scenario)["airborne"].sum() == 40
    assert swarms_after_each_step("chase", scenario)["airborne"].sum() == 30


def test_its_swarms_do_not_all_charge_at_once():
    scenario = ONE_SITE.replace(agent_pairs=6, users=200)
    assert swarms_after_each_step("chase", scenario)["airborne"].sum(axis=1).min() == 0
    patrolling = swarms_after_each_step("patrol", scenario)
    assert patrolling["airborne"].sum(axis=1).min() >= 1
    assert not patrolling["forced"].any()


def test_it_takes_off_for_a_site_that_is_minutes_away():
    scenario = load_scenario("flight", edge_servers=1, agent_pairs=1, airspeed=2, map_side=1500)
    batch = FlightBatch(1, scenario, battery_seconds=5000)
    batch.reset(seed=0)
    sky = batch.sky()
    way = [sky.sites[axis][0] - sky.swarms[axis][0] for axis in "xy"]
    assert np.hypot(*way) / 2 > 200
    assert load_pilot("patrol").steer(sky, 0)[0] == approx([*way / np.hypot(*way), -1])


def test_the_floor_plays_as_an_agent_that_always_takes_waypoint_1():
    scenario = load_scenario("flight", slots=3)
    batch = FlightBatch(1, scenario, split="test", actions="waypoint")
    _, info = batch.reset(seed=0)
    while "metrics" not in info:
        *_, info = batch.step(np.ones((1, 6), int))
    (played,) = rollout(pilot="waypoint-1", scenario=scenario, episodes=1)
    assert played["welfare"] == approx(info["metrics"]["welfare"][0])


def test_with_device_queues_a_swarm_charges_first_and_then_flies_on():
    """It starts with 120 s and gains 6 s a step. After 9 steps, 174 s outlast the 171 s left."""
    scenario = load_scenario("joint", slots=3, start_charge=0.5)
    homeward = swarms_after_each_step("patrol", scenario)["homeward"]
    assert homeward[:9].all()
    assert not homeward[9:40].any()
