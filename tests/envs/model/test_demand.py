"""Sites with their own loads, a population that follows them, and runs that would mean nothing."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_envs import (
    InputError,
    OfflineEnv,
    OnlineEnv,
    Plan,
    Trace,
    load_scenario,
    load_trace,
    rollout,
    score_plan,
)
from fusion_envs.engine import Simulation
from helpers.support import SCENARIOS, daily_loads, play_rounds, real_data

LOADS = daily_loads(series=3) * [1, 0.01, 10]
TRACE = Trace(LOADS, ["mid", "quiet", "busy"])
SITES = "id,name,x,y\n1,Busy,0,0\n2,Quiet,900,0\n3,Mid,0,900\n"


@pytest.fixture
def town(tmp_path):
    def scenario(sites=SITES, times=None, options=None, **changes):
        (tmp_path / "sites.csv").write_text(sites)
        if times:
            (tmp_path / "times.csv").write_text(times)
            changes["travel_times"] = tmp_path / "times.csv"
        file = {"file": tmp_path / "sites.csv", **(options or {})}
        return load_scenario(sites=file, **{"site_series": "own"} | changes)

    return scenario


def test_each_site_reads_its_namesake_at_one_row_in_the_traces_own_units(town):
    episode = Simulation(town(sharpness=2), TRACE, "test", "oracle").episode(0)
    assert np.ptp(episode._rows) == 0
    unit = np.percentile(LOADS[:420], 99, axis=0).mean()
    pull = (LOADS[episode._rows[0] + np.arange(10)].T[::-1] / unit + 0.05) ** 2
    assert episode.expected == approx(120 * pull / pull.sum(axis=0), rel=1e-5)
    assert episode.market.forecast == approx(episode.expected)


def test_a_forecaster_sees_each_series_scaled_by_itself_and_is_scaled_back(town):
    class Middle:
        history = 100

        def forecast(self, history, horizon):
            self.seen = history.loads
            return np.full((len(history.loads), horizon), 0.5)

    market = (
        Simulation(town(base_load=1e-9), TRACE, "test", forecaster := Middle()).episode(0).market
    )
    assert np.ptp(forecaster.seen, axis=1) == approx(1, abs=0.1)
    middles = np.percentile(LOADS[:420], [1, 99], axis=0).mean(axis=0)[::-1]
    assert market.forecast[:, 0] == approx(120 * middles / middles.sum(), rel=1e-5)


def test_sites_without_names_read_the_series_of_their_position(town):
    episode = Simulation(town("x,y\n0,0\n900,0\n0,900"), LOADS, forecaster="oracle").episode(0)
    assert episode.expected.mean(axis=1).argsort().tolist() == [1, 0, 2]


@pytest.mark.parametrize(
    ("sites", "trace", "cause"),
    [
        (SITES.replace("Mid", "Middle"), TRACE, "sites 'Middle'. Series without a site: 'mid'"),
        (SITES, LOADS, "sites 'Busy', 'Quiet', 'Mid' need.*unnamed"),
        (SITES, None, "the built-in one"),
        ("x,y\n0,0\n900,0\n0,900", TRACE, "sites need names.*'mid', 'quiet', 'busy'"),
    ],
)
def test_names_that_do_not_match_are_listed(town, sites, trace, cause):
    with pytest.raises(InputError, match=cause):
        Simulation(town(sites), Trace(trace) if trace is LOADS else trace)


@pytest.mark.parametrize("series", ["own", "random"])
def test_the_users_with_a_task_follow_the_total_load(town, series):
    scenario = town(
        site_series=series, population="load", arrival=0.9, human_users=940, max_offset=0
    )
    episode = Simulation(scenario, TRACE, "test", "oracle").episode(1)
    loads = (
        LOADS / np.percentile(LOADS[:420], 99, axis=0).mean() if series == "own" else TRACE.loads
    )
    totals = loads[:, episode._series].sum(axis=1) + 3 * 0.05
    shares = 0.9 * np.minimum(1, totals[episode._rows[0] :][:10] / np.percentile(totals[:420], 99))
    assert episode.expected.sum(axis=0) == approx(1000 * shares, rel=1e-5)
    assert np.ptp(shares) > 0.15
    slots = next(play_rounds(episode, "none", "local")).slots
    assert [slot.activity.has_task.mean() for slot in slots] == approx(shares, abs=0.06)


@pytest.mark.parametrize("series", ["own", "random"])
@pytest.mark.parametrize("forecaster", ["pro-lnn", "linear"])
def test_no_later_row_reaches_a_scale_a_forecast_or_the_choice_of_sites(town, series, forecaster):
    scenario = town(site_series=series, population="load", max_offset=0)
    scenario = scenario.replace(busiest_sites=2 if series == "own" else None)
    before = Simulation(scenario, TRACE, "test", forecaster).episode(3)
    changed = LOADS.copy()
    changed[before._rows[0] :] *= [3, 1e5, 0]
    changed[420:430] *= 1e3  # Of the validation part, too early for any history.
    after = Simulation(scenario, Trace(changed, TRACE.names), "test", forecaster).episode(3)
    assert np.array_equal(before.market.forecast, after.market.forecast)
    assert not np.allclose(before.expected, after.expected)


ROADS = {
    "a matrix in another order": ",Mid,Busy,Quiet\nMid,0,31,32\nBusy,13,0,12\nQuiet,23,21,0",
    "a list": "from,to,seconds\nMid,Busy,31\nMid,Quiet,32\nBusy,Mid,13\nBusy,Quiet,12\n"
    "quiet,Busy,21\nQuiet,Mid,23",
    "a matrix without labels": "0,12,13\n21,0,23\n31,32,0",
    "a list of numbers": "\n".join(
        f"{a},{b},{(a != b) * (10 * a + b)}" for a in (3, 1, 2) for b in (1, 2, 3)
    ),
}


@pytest.mark.parametrize("roads", ROADS)
def test_travel_times_follow_the_sites_through_a_box_and_a_choice_of_the_busiest(town, roads):
    assert town(times=ROADS[roads]).travel_times == ((0, 12, 13), (21, 0, 23), (31, 32, 0))
    boxed = town(times=ROADS[roads], options={"box": [[500, 1000], [-1, -1]]})
    busiest = OfflineEnv(town(times=ROADS[roads], busiest_sites=2), TRACE).scenario
    for cut in (boxed, busiest):
        assert (cut.site_names, cut.sites) == (("Busy", "Mid"), ((0, 0), (0, 900)))
        assert cut.travel_times == ((0, 13), (31, 0))


def test_a_long_list_of_travel_times_is_no_matrix_of_too_many_sites(tmp_path):
    rows = [f"{700 + a},{700 + b},{10 * abs(a - b)}" for a in range(50) for b in range(50)]
    (tmp_path / "roads.csv").write_text("\n".join(rows))
    times = load_scenario(travel_times=tmp_path / "roads.csv").travel_times
    assert (len(times), times[0][1], times[49][0]) == (50, 10, 490)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (
            {"sites": "name,lat,lon\nA,#DIV/0!,1.5\nB,2.1,1.6\nC,2.2,1.7"},
            "line 2: '#DIV/0!'.*'lat'",
        ),
        ({"sites": "name,lat,lon\nA,,\nB,2.1,1.6\nC,2.2,1.7"}, "line 2: column 'lat' has no value"),
        ({"sites": "7,40.0,-100.0\n8,40.1,-100.0\n9,40.0,-99.9"}, "needs the columns x and y"),
        ({"options": {"box": [[5, 5], [6, 6]]}}, r"No site.*\[\[0.0, 0.0\], \[900.0, 900.0\]\]"),
        ({"times": "from,to,s\nBusy,Mid,1\nBusy,Quiet,2"}, "no time from Mid to Quiet"),
        ({"times": "from,to,s\nBusy,Mid,1\nBusy,Mid,2"}, "line 2: the pair is listed again"),
        ({"times": "from,to,s\nBusy,Mid,x\nMid,Busy,1\nBusy,Quiet,2\nMid,Quiet,2"}, "line 2: 'x'"),
        ({"times": "from,to,s\nBusy,Mid,1\nMid,Busy,1"}, "no travel times for the sites Quiet"),
    ],
)
def test_a_faulty_map_is_refused(town, files, cause):
    with pytest.raises(InputError, match=cause):
        town(**files)


def test_a_site_far_from_the_others_is_named(town):
    with pytest.warns(UserWarning, match="line 5: the site is 1,1.. km from the others"):
        town("lat,lon\n50,8\n50.01,8\n50,8.01\n60,8")


def test_messages_and_pictures_keep_the_names(town):
    env = OfflineEnv(
        town(site_names=["$busy", "quiet", "mid"], site_series="random"), render_mode="rgb_array"
    )
    env.reset(seed=0)
    assert "ES 0 ($busy)" in score_plan(env.market, Plan.of([(0, 0, 99)])).fault
    unnamed = OfflineEnv(env.scenario.replace(site_names=None), render_mode="rgb_array")
    unnamed.reset(seed=0)
    assert (env.render() != unnamed.render()).any()


DENSE = np.random.default_rng(0).uniform(0, (2000, 1300), (125, 2))


@pytest.mark.parametrize(
    ("arguments", "doubt"),
    [
        ({"scenario": load_scenario("city", sites=DENSE)}, "cover each other.*lower coverage"),
        ({"scenario": load_scenario(sites=DENSE)}, "No ES requests.*120 users.*busiest_sites"),
        ({"scenario": load_scenario("queues", sites=DENSE, slot_seconds=2)}, "No ES requests"),
        ({"trace": Trace(LOADS, hours=np.arange(600) / 30)}, "trace's is 2 minutes.*Resample"),
    ],
)
def test_a_run_that_means_nothing_is_warned_of(arguments, doubt):
    for run in (OfflineEnv, OnlineEnv):
        with pytest.warns(UserWarning, match=doubt):
            run(**arguments)
    with pytest.warns(UserWarning, match=doubt):
        gain = np.mean([row["gain"] for row in rollout(**arguments)])
    assert gain <= 0 or "trace" in arguments


def test_a_site_whose_loads_start_after_the_training_part_is_named(town):
    late = LOADS * (np.arange(len(LOADS))[:, None] >= [0, 0, 500])
    with pytest.warns(UserWarning, match="'busy' start after the training part"):
        OfflineEnv(town(), trace=Trace(late, TRACE.names))


@pytest.mark.slow
def test_commands_and_reports_warn_too(fusion, tmp_path):
    (tmp_path / "idle.toml").write_text("server_seats = 99")
    (tmp_path / "study.toml").write_text('episodes = 2\nmethods = [{ label = "a" }]')
    idle = "--scenario", tmp_path / "idle.toml"
    for command in (["rollout"], ["compare", tmp_path / "study.toml", "--out", tmp_path / "out"]):
        assert fusion(*command, *idle)[2].count("No ES requests") == 1
    assert "No ES requests" in (tmp_path / "out/report.html").read_text()


def test_sound_runs_are_not_warned_of():
    with warnings.catch_warnings(action="error"):
        for scenario in SCENARIOS:
            assert rollout(scenario=scenario, episodes=1)
        assert rollout(
            trace=Trace(LOADS, hours=np.arange(600) / 30), forecaster="linear", episodes=1
        )


def test_in_a_real_town_each_sites_users_follow_its_counts_and_the_total_the_day():
    sites, counts = real_data("pedestrians/sites.csv"), real_data("pedestrians/counts.csv")
    scenario = load_scenario(
        sites=sites, site_series="own", population="load", human_users=2000, slots=48
    )
    episode = Simulation(scenario, load_trace(counts), "test", "oracle").episode(0)
    truth = pd.read_csv(counts)[pd.read_csv(sites)["name"]].to_numpy()[episode._rows[0] :][:48].T
    assert (
        min(np.corrcoef(*pair)[0, 1] for pair in zip(truth, episode.expected, strict=True)) > 0.98
    )
    assert np.corrcoef(truth.mean(axis=1), episode.expected.mean(axis=1))[0, 1] > 0.999
    tasks = [
        slot.activity.has_task.sum() for slot in next(play_rounds(episode, "none", "local")).slots
    ]
    assert np.corrcoef(truth.sum(axis=0), tasks)[0, 1] > 0.99
    assert max(tasks) > 5 * min(tasks)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"arrival": 0.1}, "about 12 users with a task, of 120, meet about 84 .* Raise arrival"),
        ({"users": 10}, "10 users meet about 84 seats"),
        ({"users": 10, "site_seats": [0, 0] + [30] * 10, "arrival": 0.01}, "about 300 seats"),
    ],
)
def test_a_warning_of_too_few_users_counts_those_with_a_task(settings, words):
    with pytest.warns(UserWarning, match=words):
        rollout(episodes=1, **settings)
