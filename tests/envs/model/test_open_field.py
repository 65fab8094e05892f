"""`placement`, `bases` and `fence`, and the scenario `field`."""

import numpy as np
import pytest
from pytest import approx

from fusion_envs import (
    FlightEnv,
    InputError,
    JointEnv,
    OfflineEnv,
    OnlineEnv,
    ResourcesEnv,
    Scenario,
    load_scenario,
    rollout,
)
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

SITES = [(100, 500), (500, 500)]
MAP = {"placement": "map", "map_side": 1000, "sites": SITES, "coverage": 250, "users": 4000}


def places_in(tasks):
    return np.column_stack([tasks["x"], tasks["y"]])


@pytest.mark.parametrize("base", ["default", "queues", "resources"])
def test_users_start_uniform_and_reach_just_the_sites_within_range(base):
    scenario = load_scenario(base, rician_k=None, **MAP)
    env = (ResourcesEnv if scenario.device_queues else OnlineEnv)(scenario)
    env.reset(seed=0)
    problem = env.devices if scenario.device_queues else env.slot
    places = places_in(problem.tasks)
    counts, *_ = np.histogram2d(*places.T, bins=4, range=[[0, 1000]] * 2)
    assert counts.sum() == 4000
    assert np.square(counts - 250).sum() / 250 < 37.7  # χ² with 15 degrees, at 0.1%.

    providers = (problem.links if scenario.device_queues else problem.options)["provider"]
    for site, place in enumerate(SITES):
        in_range = np.linalg.norm(places - place, axis=1) <= 250
        np.testing.assert_array_equal((providers == 2 * site).any(axis=1), in_range)


def test_users_walk_across_the_map_at_their_speed_and_stay_on_it():
    env = ResourcesEnv("field", flight=False, user_speed=10, coverage=5000, slots=6)
    env.reset(seed=0)
    paths = []
    while env.agents:
        paths.append(places_in(env.devices.tasks))
        env.step(env.consult("local"))
    strides = np.linalg.norm(np.diff(paths, axis=0), axis=2)
    assert strides.max() == approx(20)
    assert np.median(strides) == approx(20)
    assert 0 <= np.min(paths) < 40
    assert 560 < np.max(paths) <= 600
    assert np.ptp(paths, axis=0).max(axis=1).min() > 300


def test_a_user_counts_for_its_nearest_site_and_the_forecast_follows_the_areas():
    env = FlightEnv("joint", **MAP)
    env.reset(seed=0)
    sky = env.sky
    west = (sky.tasks["x"] < 300).sum()
    assert sky.cells["users"].tolist() == [west, 4000 - west]
    assert sky.forecast[:, 0] == approx([1200, 2800], rel=0.02)


@pytest.mark.parametrize("kind", [OfflineEnv, FlightEnv])
def test_bases_set_the_number_of_aps_and_where_they_start(kind):
    bases = [(0, 0), (900, 20), (30, 700)]
    env = kind(bases=bases)
    env.reset(seed=0)
    fleet = env.market.fleet if kind is OfflineEnv else env.sky.swarms
    assert places_in(fleet).tolist() == [list(base) for base in bases]
    assert Scenario(bases=bases).agent_pairs == 3


def swarms_after(steps, action, **changes):
    env = FlightEnv("field", **changes)
    env.reset(seed=0)
    for _ in range(steps):
        env.step(dict.fromkeys(env.agents, np.array(action)))
    return env.sky.swarms


def test_a_swarm_slides_along_the_fence_and_without_one_leaves_the_map():
    assert places_in(swarms_after(2, [-0.6, 0.8, -1])) == approx(
        np.array([[0, 64], [552, 64], [0, 600]])
    )
    assert places_in(swarms_after(2, [-0.6, 0.8, -1], fence=False))[2] == approx([-48, 664])


def test_a_swarm_that_the_fence_stops_pays_for_hovering():
    assert swarms_after(3, [-1, 0, -1])["battery"][0] == approx(240 - 3 * 2)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"agent_pairs": 2}, "bases has 3 rows, but agent_pairs is 2"),
        ({"map_side": 500}, r"start at \(600, 0\), outside the fence"),
        ({"crowd": 0.1}, "needs crowd = 0"),
        ({"placement": "square"}, "placement"),
    ],
)
def test_settings_that_do_not_fit_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        load_scenario("field", **changes)


@pytest.mark.parametrize("pilot", ["chase", "patrol", "planned", "k-means", "mpc"])
def test_each_rule_flies_to_the_users_and_not_to_the_site(pilot):
    def cost(name):
        return rollout(scenario="field", slots=2, pilot=name, episodes=1)[0]["cost"]

    assert 1.3 * cost(pilot) < cost("hover")


def test_a_picture_shows_the_map_however_far_the_radios_reach():
    frames = []
    for coverage in (2000, 4000):
        env = JointEnv("field", coverage=coverage, render_mode="rgb_array")
        env.reset(seed=0)
        frames.append(env.render())
    np.testing.assert_array_equal(*frames)
