"""The rules of flight and of surprises, against arithmetic and the slow second statement."""

import math

import numpy as np
import pytest
from pytest import approx

from fusion_baselines.pilots.routes import best_route
from fusion_envs import (
    FlightBatch,
    FlightEnv,
    InputError,
    OnlineEnv,
    Plan,
    Schedule,
    load_scenario,
    load_scheduler,
    rollout,
    sample_rounds,
)
from fusion_envs.engine import Simulation
from fusion_envs.model.flight import rotor_power
from helpers import restatement
from helpers.support import play_rounds

SHORT = load_scenario("flight", slots=5, rounds=2, battery_seconds=150, charge_seconds=70)


class Recording:
    """Schedules as PG-BRD does, and keeps what it saw."""

    def __init__(self):
        self.steps = []

    def schedule(self, slot, seed):
        schedule = load_scheduler("pg-brd").schedule(slot, seed)
        self.steps.append((slot, schedule.choices))
        return schedule


def restless(random, *shape):
    """Actions that mostly fly on, and some of which are out of range."""
    return random.uniform([-1.5, -1.5, -1.5], [1.5, 1.5, 0.2], (*shape, 3))


def test_the_power_curve_has_its_published_figures():
    speeds = np.linspace(0, 30, 3001)
    watts = rotor_power(speeds)
    assert watts[0] == approx(168.5, abs=0.05)
    assert watts.min() == approx(126.0, abs=0.05)
    assert speeds[watts.argmin()] == approx(10.2, abs=0.05)
    assert speeds[(speeds / watts).argmax()] == approx(18.3, abs=0.05)


def test_flights_and_their_costs_follow_the_second_statement():
    env, actions = FlightEnv(SHORT, details=True), restless(np.random.default_rng(0), 60, 6)
    env.reset(seed=1)
    fleet, seen = Simulation(SHORT).episode(1).market.fleet, []
    for step in actions:
        infos = env.step(dict(zip(env.agents, step, strict=True)))[4]
        seen.append(env.sky.swarms)
    joules = upkeep = forced = 0
    for k, pair in enumerate(fleet):
        expected = [*restatement.flown(SHORT, complex(pair["x"], pair["y"]), actions[:, k])]
        places, batteries, used, sent = map(np.array, zip(*expected, strict=True))
        own = np.array(seen)[:, k]
        assert own["x"] + 1j * own["y"] == approx(places)
        assert own["battery"] == approx(batteries, abs=1e-6)
        joules += pair["uavs"] * pair["flight_power"] * used.sum()
        upkeep += pair["upkeep"] * used.reshape(2, -1).any(axis=1).sum()
        forced += sent.sum()
    metrics = infos["ap_0"]["metrics"]
    assert metrics["uav_energy"] == approx(joules)
    assert metrics["forced_returns"] == forced > 20
    assert metrics["fleet_cost"] == approx(3e-4 * joules + upkeep)


def test_links_and_welfare_with_swarms_follow_the_second_statement():
    scenario, scheduler = load_scenario("default", flight=True, slots=4), Recording()
    env, total, served = FlightEnv(scenario, scheduler=scheduler, details=True), 0, []
    env.reset(seed=2)
    while env.agents:
        _, rewards, _, _, infos = env.step(env.consult("chase"))
        (slot, profile), sky = scheduler.steps[-1], env.sky
        for j, task in enumerate(slot.tasks):
            ways = [math.dist((task["x"], task["y"]), (s["x"], s["y"])) for s in sky.swarms]
            near = [k for k in np.argsort(ways, kind="stable") if sky.swarms["airborne"][k]]
            near = [k for k in near if ways[k] <= 200][:3]
            options = slot.options[j, 2::2]
            assert options["provider"].tolist() == [2 * k + 1 for k in near] + [-1] * (
                3 - len(near)
            )
            uplinks = [restatement.uplink(scenario, task, sky.swarms[k], True) for k in near]
            assert options["uplink"][: len(near)] == approx(uplinks)
        providers = slot.options["provider"][np.arange(120), profile]
        for k, swarm in enumerate(sky.swarms):
            own = restatement.realised_welfare(scenario, slot, profile * (providers == 2 * k + 1))
            assert 1000 * rewards[f"ap_{k}"] == approx(own - swarm["cost"], rel=1e-5)
        total += restatement.realised_welfare(scenario, slot, profile) - sky.swarms["cost"].sum()
        served.append(profile > 0)
    shares, metrics = np.mean(served, axis=0), infos["ap_0"]["metrics"]
    assert metrics["welfare"] == approx(total)
    assert metrics["fairness"] == approx(shares.sum() ** 2 / (120 * (shares**2).sum()))


@pytest.mark.parametrize("settings", [{}, {"step_seconds": 20, "user_speed": 1}])
def test_a_swarm_that_hovers_over_a_site_gives_the_options_of_a_contract_there(settings):
    class Contract:
        def plan(self, market, seed):
            return Plan.of([(0, 0, market.fleet["uavs"][0])])

    class Hovering:
        def steer(self, sky, seed):
            return [[0, 0, -1]]

    scenario = load_scenario(sites=[[300, 200]], agent_pairs=1, slots=3, **settings)
    planned = OnlineEnv(scenario, planner=Contract())
    flying = OnlineEnv(scenario, flight=True, pilot=Hovering())
    planned.reset(seed=3), flying.reset(seed=3)
    while planned.agents:
        for one, other in zip(planned.slot[:3], flying.slot[:3], strict=True):
            assert (one == other).all()
        assert (flying.slot.options["provider"] == 1).any()
        actions = planned.consult("swap")
        assert planned.step(actions)[1] == flying.step(actions)[1]


@pytest.mark.parametrize(
    "settings", [{}, {"step_seconds": 60}, {"step_seconds": 4, "airspeed": 45}]
)
def test_under_random_actions_no_swarm_is_empty_too_fast_or_stranded(settings):
    scenario = load_scenario("flight", human_users=2, machine_users=0, slots=20, **settings)
    batch, random = FlightBatch(8, scenario, autoreset=False), np.random.default_rng(4)
    batch.reset(seed=0)
    before, lowest = np.array([batch.sky(e).swarms for e in range(8)]), math.inf
    homeward = math.ceil(scenario.battery_seconds / scenario.step_seconds)
    for t in range(batch.episode_steps):
        outwards = restless(random, 8, 6) + np.array([0.5, 0, -0.2])
        batch.step(outwards if t < batch.episode_steps - homeward else np.ones((8, 6, 3)))
        after = np.array([batch.sky(e).swarms for e in range(8)])
        ways = np.hypot(after["x"] - before["x"], after["y"] - before["y"])
        speeds = ways / scenario.step_seconds
        spent = scenario.step_seconds * np.vectorize(restatement.rotor_power)(speeds) / 168.49
        assert (before["battery"] - spent)[after["airborne"]].min(initial=0) > -1e-6
        assert speeds.max() <= scenario.airspeed * (1 + 1e-8)
        before, lowest = after, min(lowest, after["battery"].min())
    assert 0 <= lowest < 15
    assert (after["x"] == after["home_x"]).all()
    assert (after["y"] == after["home_y"]).all()


def test_gain_is_over_the_grounded_fleet_and_all_three_ways_to_play_agree():
    chased, grounded = (
        rollout(pilot=p, scenario=SHORT, episodes=1)[0] for p in ("mpc", "grounded")
    )
    assert chased["gain"] == approx(chased["welfare"] - grounded["welfare"])
    assert chased["gain"] > 0
    assert grounded["gain"] == grounded["fleet_cost"] == grounded["uav_energy"] == 0
    flight = FlightEnv(SHORT, split="test", reward="team")
    online = OnlineEnv(SHORT, split="test", pilot="mpc")
    for env, method in ((flight, "mpc"), (online, "pg-brd")):
        env.reset(seed=0)
        steps = [env.step(env.consult(method)) for _ in range(env.episode_steps)]
        metrics = next(iter(steps[-1][4].values()))["metrics"]
        assert metrics == approx({name: chased[name] for name in metrics})
        if env is flight:
            paid = sum(sum(step[1].values()) for step in steps)
            assert 1000 * paid == approx(chased["welfare"], rel=1e-5)


def test_without_servers_the_swarms_own_rewards_sum_to_the_welfare():
    env = FlightEnv(SHORT, server_seats=0, agent_pairs=25, edge_servers=3, map_side=900)
    env.reset(seed=0)
    steps = [env.step(env.consult("chase")) for _ in range(env.episode_steps)]
    welfare = steps[-1][4]["ap_24"]["metrics"]["welfare"]
    assert 1000 * sum(sum(step[1].values()) for step in steps) == approx(welfare, rel=1e-5)
    assert welfare > 0


def test_a_channel_that_restates_the_model_gives_its_numbers_with_flight():
    class PowerLaw:
        def gains(self, links, moment, seed):
            distance = np.hypot(links.ground, links.height)
            return np.where(links.to_uav, 10**7.2 * distance**-2.2, 10**7.4 * distance**-2.5)

    built_in, own = (rollout(scenario=SHORT, episodes=1, channel=c)[0] for c in (None, PowerLaw()))
    assert own == approx(built_in, rel=1e-9)


def spells_of(episodes, **settings):
    """(episodes, 2, ESs, slots), over three rounds."""
    simulation = Simulation(load_scenario(rounds=3, **settings), forecaster="oracle")
    return np.array(
        [
            np.dstack([episode.spells for _ in play_rounds(episode, "none", "local")])
            for episode in map(simulation.episode, range(episodes))
        ]
    )


def test_outages_and_crowds_have_their_shares_and_lengths_from_the_start_and_across_rounds():
    spells = spells_of(6, outage=0.3, crowd=0.1, spell_slots=5, edge_servers=500)
    for own, share in zip(spells.swapaxes(0, 1), (0.3, 0.1), strict=True):
        assert own.mean() == approx(share, abs=0.01)
        assert own[..., 0].mean() == approx(share, abs=0.03)
        for slots in (np.arange(29), np.array([9, 19])):
            ends = (own[..., slots] & ~own[..., slots + 1]).sum() / own[..., slots].sum()
            assert 1 / ends == approx(5, rel=0.04 if len(slots) > 2 else 0.2)
    assert np.corrcoef(spells[:, 0].ravel(), spells[:, 1].ravel())[0, 1] == approx(0, abs=0.03)


def test_a_server_that_is_down_admits_nobody_and_a_crowd_draws_users_from_the_other_cells():
    scenario = load_scenario(outage=0.3, crowd=0.2, crowd_size=0.5)
    calm, episode = (Simulation(own).episode(5) for own in ("default", scenario))
    down, crowds = episode.spells
    weights = calm.expected / 120 + 0.5 * crowds
    assert episode.expected == approx(120 * weights / weights.sum(axis=0))
    assert crowds.any()
    env = OnlineEnv(scenario)
    env.reset(seed=5)
    for t in range(10):
        assert ((env.slot.providers["seats"][::2] == 0) == down[:, t]).all()
        env.step(env.consult("pg-brd"))


def test_a_server_that_goes_down_finishes_what_it_holds():
    class ToTheServer:
        def schedule(self, slot, seed):
            held.append(
                slot.activity.backlogs["held"][0] * (slot.activity.backlogs["seats"][0] == 0)
            )
            return Schedule(np.ones(len(slot.tasks), int))

    held, sizes = (
        [],
        {"edge_servers": 1, "agent_pairs": 0, "machine_users": 0, "server_speed": 3e10},
    )
    (metrics,) = rollout(
        "none", ToTheServer(), outage=0.5, spell_slots=1, step_seconds=2, episodes=1, **sizes
    )
    assert max(held) > 0 == held[-1]
    assert math.isfinite(metrics["welfare"])


@pytest.mark.parametrize("forecaster", ["pro-lnn", "oracle"])
def test_no_forecast_or_sample_sees_a_surprise(forecaster):
    calm, struck = (
        Simulation(load_scenario(outage=share, crowd=share), forecaster=forecaster)
        .episode(0)
        .market
        for share in (0, 0.4)
    )
    assert (calm.forecast == struck.forecast).all()
    assert (calm.requests == struck.requests).all()
    one, other = (sample_rounds(own, 1, 0)[0].slots(Plan.of())[3] for own in (calm, struck))
    assert (one.tasks == other.tasks).all()
    assert (one.providers == other.providers).all()
    skies = []
    for share in (0, 0.4):
        (env := FlightEnv(forecaster=forecaster, outage=share, crowd=share)).reset(seed=0)
        skies.append(env.sky)
    assert (skies[0].forecast == skies[1].forecast).all()
    assert skies[1].cells["down"].any()


def test_pilots_get_a_new_forecast_in_every_slot_from_the_past_alone():
    settings = {"crowd": 0, "step_seconds": 60, "human_users": 5, "slots": 12}
    envs = [FlightEnv(forecaster=name, **settings) for name in ("oracle", "persistence")]
    seen = []
    for env in envs:
        env.reset(seed=0)
        seen.append([(env.sky.forecast, env.step(env.consult("grounded")))[0] for _ in range(12)])
    truth, last = np.array(seen)
    assert truth[1:, :, 0] == approx(truth[:-1, :, 1])
    assert last[1:, :, 5] == approx(truth[:-1, :, 0], rel=1e-5)


def test_a_share_that_no_chain_of_that_length_has_is_refused():
    with pytest.raises(InputError, match="needs spell_slots of at least 9"):
        load_scenario(outage=0.9)


@pytest.mark.slow
@pytest.mark.parametrize("seconds", [600, 2500])
def test_a_route_pays_for_its_hovering_by_charging_however_large_the_battery(seconds):
    env = FlightEnv(battery_seconds=seconds, charge_seconds=seconds)
    env.reset(seed=0)
    sky, route, worth = env.sky, np.full(50, -1), np.zeros((50, 20))
    swarm = sky.swarms.copy()[0]
    for axis in "xy":
        swarm[axis] = swarm[f"home_{axis}"] = sky.sites[axis][0]
    swarm["battery"], worth[:, 0] = 0, 1
    best_route(sky.params, sky.sites, swarm, worth, False, route)
    assert (route == 0).sum() == 25  # A step of charging pays for one of hovering.


def town_with_vehicles_at_sites():
    """No two sites are further apart than one step."""
    sites = np.random.default_rng(0).uniform(0, 140, (5, 2)).round(1)
    return load_scenario("flight", sites=sites.tolist(), agent_pairs=40, users=10, slots=2)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_a_swarm_that_flies_back_to_its_vehicle_charges_in_the_next_step(precision):
    """Without the action home, it comes back only to within rounding."""
    batch = FlightBatch(1, town_with_vehicles_at_sites())
    batch.reset(seed=0)
    away = np.random.default_rng(1).uniform([-0.7, -0.7, -1], [0.7, 0.7, -1], (1, 40, 3))
    batch.step(away)
    batch.step((away * [-1, -1, 1]).astype(precision))
    back = batch.sky().swarms
    assert back["spare"].tolist() == back["battery"].tolist()
    batch.step(np.tile([0, 0, 1], (1, 40, 1)))
    assert not batch.sky().swarms["airborne"].any()
    assert batch.sky().swarms["battery"] == approx(np.minimum(back["battery"] + 20, 600))


def test_a_swarm_that_takes_the_waypoint_of_its_vehicles_site_is_at_home():
    batch = FlightBatch(1, town_with_vehicles_at_sites(), actions="waypoint")
    batch.reset(seed=0)
    homes = batch.sky().swarms["site"]
    for goals in ((homes + 1) % 5, homes):
        places_in_view = (batch.sites_in_view()[0] == goals[:, None]).argmax(axis=1)
        rows = batch.step(1 + places_in_view[None])[0]
    assert rows[0, :, batch.feature_names.index("at_home")].all()


def first_batteries(seed, **settings):
    batch = FlightBatch(1, "flight", agent_pairs=400, users=10, **settings)
    batch.reset(seed=seed)
    swarms = batch.sky().swarms
    assert swarms["spare"].tolist() == swarms["battery"].tolist()
    return swarms["battery"]


def test_each_swarm_draws_its_first_charge_evenly_from_the_range():
    assert set(first_batteries(0)) == {600}
    assert set(first_batteries(0, start_charge=0.25)) == {150}
    mixed = first_batteries(0, start_charge=(0.2, 0.7))
    assert np.percentile(mixed, [0, 25, 50, 75, 100]) == approx([120, 195, 270, 345, 420], abs=20)
    assert mixed.tolist() == first_batteries(0, start_charge=(0.2, 0.7)).tolist()
    assert mixed.tolist() != first_batteries(1, start_charge=(0.2, 0.7)).tolist()
    with pytest.raises(InputError, match="start_charge"):
        load_scenario("flight", start_charge=(0.5, 1.5))


def test_the_first_charge_changes_nothing_else():
    mixed = rollout(pilot="grounded", scenario=SHORT, start_charge=(0, 1), episodes=1)
    assert mixed == rollout(pilot="grounded", scenario=SHORT, episodes=1)


def test_a_swarm_that_starts_empty_must_charge_first():
    batch = FlightBatch(1, SHORT, start_charge=0)
    batch.reset(seed=0)
    batch.step(np.tile([1, 0, -1], (1, 6, 1)))
    swarms = batch.sky().swarms
    assert swarms["forced"].all()
    assert swarms["battery"] == approx(10 * 150 / 70)
