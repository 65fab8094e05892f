"""A user's channel, workload and settings for each site."""

import pickle

import numpy as np
import pytest
from pytest import approx

from fusion_baselines import hindsight_bound
from fusion_envs import (
    InputError,
    Links,
    OfflineEnv,
    OnlineEnv,
    Tasks,
    Trace,
    load_scenario,
    rollout,
    sample_rounds,
)
from helpers.support import daily_loads, finish, odd_on_purpose

EVERYTHING = {"step_seconds": 20, "user_speed": 1, "arrival": 0.7, "rounds": 2}
NOISY = {"shadowing_db": 6, "rician_k": 1, "terrain": "urban"}


class PowerLaw:
    """The built-in path loss, from the manual's settings."""

    def gains(self, links, moment, seed):
        sites = moment.sites[links.site]
        distance = np.sqrt((links.x - sites["x"]) ** 2 + (links.y - sites["y"]) ** 2)
        assert distance == approx(links.ground)
        distance = np.hypot(distance, links.height)
        return np.where(links.to_uav, 10**7.2 * distance**-2.2, 10**7.4 * distance**-2.5)


class Unchanged:
    def gains(self, links, moment, seed):
        return links.gains

    def tasks(self, drawn, moment, seed):
        return drawn._replace(cycles=600 * drawn.bits)


class Answering:
    def __init__(self, answer):
        self.gains = self.tasks = lambda given, moment, seed: answer(given)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "own"),
    [
        ({}, {"channel": PowerLaw()}),
        ({}, {"workload": Unchanged}),
        (EVERYTHING, {"channel": PowerLaw(), "workload": Unchanged()}),
        (EVERYTHING | NOISY, {"channel": Unchanged(), "workload": Unchanged()}),
    ],
)
@odd_on_purpose
def test_a_protocol_that_restates_the_model_gives_its_numbers(settings, own):
    built_in, restated = load_scenario(**settings), load_scenario(**settings, **own)
    for planner in ("off-aic2", "reserve", "posted-price"):
        one, two = (rollout(planner, scenario=s, episodes=1)[0] for s in (built_in, restated))
        assert two == approx(one, rel=1e-9)
    bounds = [hindsight_bound(scenario=s, episodes=1) for s in (built_in, restated)]
    assert bounds[1] == approx(bounds[0])
    for make in (OnlineEnv, OfflineEnv):
        envs = make(built_in), make(restated)
        one, two = ([step[1] for step in finish(env, env.reset(seed=1))[1:]] for env in envs)
        assert two == [approx(paid) for paid in one]


@odd_on_purpose
def test_a_workload_decides_who_has_which_task_and_one_out_of_reach_still_counts():
    class Three:
        def tasks(self, drawn, moment, seed):
            x, bits = np.array([0, 5000, np.nan]), np.array([1e6, 2e6, 0])
            return Tasks(np.array([True, True, False]), x, np.zeros(3), bits)

    settings = {"human_users": 3, "machine_users": 0, "sites": [[0, 0]], "agent_pairs": 0}
    settings |= {"local_speed": 1e9, "radio_power": 0.2, "server_speed": 1e12, "slots": 1}
    settings |= {"workload": Three(), "channel": Answering(lambda links: 0 * links.gains + 15)}
    env = OnlineEnv(details=True, **settings)
    _, infos = env.reset(seed=0)
    assert [own["action_mask"].sum() for own in infos.values()] == [2, 1, 1]
    assert env.slot.activity.has_task.tolist() == [True, True, False]
    infos = env.step(dict.fromkeys(env.agents, 1))[4]
    # 50 MHz × log₂(1 + 0.2 × 15) is 100 Mbit/s, and a bit takes 600 cycles.
    assert [own["delay"] for own in infos.values()] == approx([0.01 + 0.0006, 1.2, 0])
    assert infos["hu_0"]["metrics"]["served_ratio"] == 0.5


def test_the_seeds_hold_for_a_step_a_slot_and_an_episode_and_samples_have_others():
    seen = []

    class Listening:
        def tasks(self, drawn, moment, seed):
            seen.append((moment.step, seed, moment.slot_seed, moment.episode_seed))
            return drawn

    env = OnlineEnv("tiny", workload=Listening(), step_seconds=20, slots=2, rounds=2)
    seen.clear()
    finish(env, env.reset(seed=0))
    steps, *seeds = zip(*seen, strict=True)
    assert sorted({*steps}) == [*range(12)]
    assert [len({*own}) for own in seeds] == [12, 4, 1]
    offline = OfflineEnv("tiny", workload=Listening(), reward="planned")
    offline.reset(seed=0)
    seen.clear()
    sample_rounds(offline.market, 1, 0)
    assert seen
    assert seeds[2][0] not in [row[3] for row in seen]


@pytest.mark.parametrize(
    ("role", "model", "message"),
    [
        ("channel", Answering(lambda links: -links.gains), "not in dB"),
        ("channel", Answering(lambda links: links.gains * np.nan), "NaN"),
        ("channel", Answering(lambda links: 1.0), r"has the shape \(\)"),
        ("channel", Answering(lambda links: np.random.default_rng().random(len(links.x))), "two"),
        ("workload", Answering(tuple), "must return Tasks, not tuple"),
        ("workload", Answering(lambda tasks: tasks._replace(bits=0 * tasks.x)), "user 0.*above 0"),
        ("workload", Answering(lambda tasks: tasks._replace(x=tasks.x[1:])), "x has the shape"),
        ("workload", Answering(lambda tasks: tasks._replace(has_task=tasks.x)), "right type"),
        ("workload", PowerLaw(), "it is a channel"),
        ("channel", "urban", "module:object"),
        ("channel", "nowhere:Urban", "Cannot import"),
    ],
)
def test_a_faulty_model_is_named(role, model, message):
    with pytest.raises(InputError, match=message):
        OnlineEnv("tiny", **{role: model}).reset(seed=0)


def sites_of(scenario, **arguments):
    env = OfflineEnv(scenario, **arguments)
    env.reset(seed=0)
    return env.market.sites


@pytest.mark.filterwarnings("ignore::fusion_envs.engine.RunWarning")
def test_a_sites_file_sets_speed_seats_and_price_and_empty_cells_are_drawn(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text(
        "name;x;y;Speed (GHz);seats;price\nA;0;0;900;2;1,5\nB;900;0;;3;40\nC;0;900;5;;7"
    )
    town = load_scenario(sites=path)
    sites, drawn = sites_of(town), sites_of(load_scenario(sites={"file": path, "settings": False}))
    assert sites["speed"].tolist() == [9e11, drawn["speed"][1], 5e9]
    assert sites["seats"].tolist() == [2, 3, drawn["seats"][2]]
    assert sites["price"].tolist() == [1.5, 40, 7]
    assert town.price_range == (1.5, 40)
    assert load_scenario(sites={"file": path, "box": [[-1, -1], [1, 999]]}).site_prices == (1.5, 7)
    assert load_scenario(town, sites=[[0, 0]]).site_prices is None
    with pytest.warns(UserWarning, match="price has no effect"):
        load_scenario(town, price=3)

    loads = Trace(daily_loads(series=3) * [1, 9, 5], "ABC")
    busiest = sites_of(town, trace=loads, site_series="own", busiest_sites=2)
    assert busiest["price"].tolist() == [40, 7]


@pytest.mark.parametrize(
    ("column", "cells", "message"),
    [
        ("seats", "4 2.5", "line 3: 2.5 is not a whole"),
        ("price", "-1 3", "line 2: -1 is not"),
        ("price", "3 free", "line 3: 'free'"),
        ("speed", "50 30", "line 2: 50 is not a speed"),
    ],
)
def test_a_column_that_does_not_fit_is_named_and_left_out(column, cells, message, tmp_path):
    (tmp_path / "s.csv").write_text("x,y,{}\n0,0,{}\n90,0,{}".format(column, *cells.split()))
    with pytest.warns(UserWarning, match=f"{message}.*not read"):
        town = load_scenario(sites=tmp_path / "s.csv")
    assert town.site_speeds is town.site_prices is town.site_seats is None


def test_a_site_in_a_file_may_have_no_seats(tmp_path):
    (tmp_path / "s.csv").write_text("x,y,seats\n0,0,0\n90,0,4")
    assert load_scenario(sites=tmp_path / "s.csv").site_seats == (0, 4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"workload": Answering(lambda tasks: tasks._replace(x=tasks.x + 1e5))}, "sites' metres"),
        ({"channel": Answering(lambda links: 1e-12 * links.gains)}, "worth offloading"),
        ({"site_prices": [2e5] * 3}, "worth offloading"),
    ],
)
def test_a_wrong_unit_gets_a_warning(settings, message):
    with pytest.warns(UserWarning, match=message):
        assert rollout(scenario="tiny", episodes=1, **settings)[0]["served_ratio"] == 0


def test_a_row_of_totals_is_no_site(tmp_path):
    (tmp_path / "s.csv").write_text("name,x,y,seats\nA,0,0,2\nB,90,0,3\nTotal,90,0,5")
    with pytest.raises(InputError, match="line 4: a row of totals"):
        load_scenario(sites=tmp_path / "s.csv")


class Pressing:
    """Gives every task these further fields."""

    def __init__(self, **fields):
        self.fields = fields

    def tasks(self, drawn, moment, seed):
        users = len(drawn.x)
        return drawn._replace(**{name: np.full(users, own) for name, own in self.fields.items()})


@pytest.mark.parametrize("base", ["tiny", "resources"])
@pytest.mark.parametrize(
    ("fields", "settings"),
    [
        ({"deadline": 4.0}, {"human_target": 4, "machine_deadline": 4}),
        (
            {"deadline": 4.0, "urgency": 2.5},
            {"human_target": 4, "machine_deadline": 4, "time_value": 2.5, "machine_reward": 10},
        ),
    ],
)
def test_a_workload_s_deadlines_and_urgencies_play_as_those_settings(base, fields, settings):
    method = {"allocator": "nearest"} if base == "resources" else {}
    scenario = load_scenario(base, slots=2)
    (own,) = rollout(scenario=scenario, workload=Pressing(**fields), episodes=1, **method)
    (built_in,) = rollout(scenario=scenario.replace(**settings), episodes=1, **method)
    for name in ("welfare", "timely_ratio", "mean_delay"):
        assert own[name] == approx(built_in[name])


@pytest.mark.parametrize("fields", [{"deadline": 0}, {"urgency": -1}, {"urgency": np.nan}])
def test_a_wrong_deadline_or_urgency_is_refused(fields):
    with pytest.raises(InputError, match=f"a task whose {next(iter(fields))} is"):
        rollout(scenario="tiny", workload=Pressing(**fields), episodes=1)


def test_tasks_and_links_still_unpack_as_before():
    ones = np.ones(2)
    tasks = Tasks(ones, ones, ones, ones, deadline=3 * ones)
    assert len(tasks) == 5
    assert len(Links._fields) == 8
    assert tasks._replace(bits=2 * ones).deadline.tolist() == [3, 3]
    assert pickle.loads(pickle.dumps(tasks)).deadline.tolist() == [3, 3]


@pytest.mark.parametrize("base", ["default", "field"])
def test_a_channel_learns_where_each_link_leads(base):
    providers = set()

    class OnlyToUavs:
        def gains(self, links, moment, seed):
            ground = np.hypot(links.x - links.provider_x, links.y - links.provider_y)
            np.testing.assert_allclose(ground, links.ground)
            np.testing.assert_array_equal(links.provider % 2, links.to_uav)
            providers.update(links.provider.tolist())
            return links.gains * (links.provider % 4 == 3)

    def used(step):
        assert (step.provider[step.served] % 4 == 3).all()
        return 1.0 * step.served

    method = {"pilot": "k-means"} if base == "field" else {}
    (metrics,) = rollout(scenario=base, channel=OnlyToUavs(), metrics=[used], episodes=1, **method)
    assert {1, 3, 5} <= providers
    assert metrics["used"] > 0
