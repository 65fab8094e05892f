"""The figures of trajectories and of delays, and the words on axes."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_envs import FlightEnv, InputError
from fusion_train.experiments.labels import value_text
from fusion_train.reports.report import warnings_of
from fusion_train.reports.tables import sweep_tables
from helpers.experimenting import figure_titled, lines_of, results_of

AIR = 'base = "joint"\nusers = 8\nagent_pairs = 2\nslots = 1\n'
SEATS = 'base = "tiny"\nusers = 30\nslots = 2\nrounds = 2\nslot_seconds = 10\nstep_seconds = 1\n'
STAYING = """
import numpy as np

class Pilot:
    def steer(self, sky, seed):
        return np.tile([0.0, 0.0, 1.0], (len(sky.swarms), 1))
"""


def drawn_and_logged(world, folder, fusion):
    """The results of the default methods on two episodes, and the log's tables of the same."""
    (folder / "w.toml").write_text(world)
    options = "--scenario", folder / "w.toml", "--episodes", 2, "--log", folder / "log.csv"
    assert fusion("rollout", *options)[0] == 0
    tables = {path.stem.partition("-")[2]: pd.read_csv(path) for path in folder.glob("log*")}
    study = 'episodes = 2\nfigures = ["trajectories", "delays"]\nmetrics = ["welfare"]\n'
    study += 'methods = [{ label = "a" }]\nscenarios = [{ base = "w.toml" }]'
    return results_of(folder, study), tables


@pytest.mark.slow
@pytest.mark.parametrize("world", [AIR, SEATS], ids=["device queues", "seats"])
def test_the_curve_of_delays_counts_the_logs_tasks(world, tmp_path, fusion):
    results, tables = drawn_and_logged(world, tmp_path, fusion)
    tasks = tables[""]
    delays = tasks.delay.to_numpy(copy=True)
    if world == AIR:
        assert tasks.dropped.any()
        delays[tasks.dropped] = np.inf
    x, y = lines_of(figure_titled(results, "w: task delays").axes[0])["a"]
    assert y == approx([np.mean(delays <= limit) for limit in x])
    assert (y[0], y[-1]) == approx((0, np.isfinite(delays).mean()))


def test_a_swarms_path_runs_from_its_base_through_the_logs_positions(tmp_path, fusion):
    results, tables = drawn_and_logged(AIR, tmp_path, fusion)
    env = FlightEnv(tmp_path / "w.toml", split="test")
    env.reset(seed=0)
    bases, sites, swarms = (tables[n].query("episode == 0") for n in ("bases", "sites", "swarms"))
    lines = lines_of(figure_titled(results, "w: trajectories of a").axes[0])
    for n, axis in enumerate("xy"):
        assert list(bases[axis]) == approx(env.sky.swarms[axis])
        assert list(sites[axis]) == approx(env.sky.sites[axis])
        assert lines["Site"][n] == approx(env.sky.sites[axis])
        assert lines["Swarm 1"][n] == approx([bases[axis][1], *swarms[swarms.ap == 1][axis]])


def test_a_vehicles_route_passes_the_sites_of_its_contracts(tmp_path, fusion):
    results, tables = drawn_and_logged(SEATS, tmp_path, fusion)
    contracts = tables["contracts"].query("episode == 0")
    pair = contracts.ap.iloc[0]
    stops = contracts[contracts.ap == pair].sort_values(["round", "arrival"])
    x, _ = lines_of(figure_titled(results, "w: trajectories of a").axes[0])[f"Vehicle {pair}"]
    assert x[1:] == approx(list(tables["sites"].x[stops.site]))


def test_a_pilot_that_never_flew_is_named_unless_it_is_meant_to_stay(tmp_path):
    (tmp_path / "w.toml").write_text(AIR.replace("slots = 1", "slots = 2"))
    (tmp_path / "staying.py").write_text(STAYING)
    study = """episodes = 1\nscenarios = [{ base = "w.toml" }]\nmethods = [
        { label = "a", pilot = "grounded" }, { label = "b", pilot = ["patrol", "staying:Pilot"] },
    ]"""
    (warning,) = warnings_of(results_of(tmp_path, study))
    assert warning.startswith("b on w, training seed 1: The pilot never left the ground.")


@pytest.mark.parametrize(
    ("labels", "setting", "x_label", "y_label"),
    [
        ("", "Size of an HU's task (bit)", "{}, middle of the range", "Welfare (money)"),
        ('human_bits = "D", welfare = "$W$"', "D", "{}", r"\$W\$"),
    ],
)
def test_a_swept_range_has_a_numeric_axis_with_words(labels, setting, x_label, y_label, tmp_path):
    study = f'episodes = 1\nmetrics = ["welfare"]\nlabels = {{ {labels} }}\n'
    study += 'methods = [{ label = "a" }]\n[[scenarios]]\nbase = "tiny"\n'
    results = results_of(tmp_path, study + "sweep = { human_bits = [[1e7, 2e7], [2e7, 6e7], 7e7] }")
    (panel,) = figure_titled(results, "tiny: welfare against human_bits").axes
    assert lines_of(panel)["a"][0] == [1.5e7, 4e7, 7e7]
    assert (panel.get_xlabel(), panel.get_ylabel()) == (x_label.format(setting), y_label)
    (table,) = sweep_tables(results)
    assert table.header[0] == setting
    assert [row[0] for row in table.rows] == ["10M–20M", "20M–60M", "70M"]


@pytest.mark.parametrize(
    ("setting", "value", "text"),
    [
        ("bandwidth", 12_345_000.0, "12.345M"),
        ("layout_seed", 12345, "12345"),
        ("arrival", 0.25, "0.25"),
        ("flight", True, "True"),
        ("site_seats", [2, 4], "[2, 4]"),
    ],
)
def test_a_value_loses_no_digit(setting, value, text):
    assert value_text(setting, value) == text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ('labels = { bandwith = "W" }', "Did you mean 'bandwidth'"),
        ('figures = ["map"]', "'trajectories' or 'delays'"),
        ('figures = ["delays"]\nkind = "audit"', "has no `figures`"),
    ],
)
def test_bad_keys_are_named(keys, cause, tmp_path):
    with pytest.raises(InputError, match=cause):
        results_of(tmp_path, f'{keys}\nmethods = [{{ label = "a" }}]')
