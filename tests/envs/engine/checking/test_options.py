"""A user can see which rows of the trace an episode plays, and can choose them."""

import gymnasium
import numpy as np
import pandas as pd
import pytest
from pytest import approx

from fusion_envs import FlightEnv, InputError, OfflineEnv, OnlineBatch, OnlineEnv, Trace

# The first site has all users in the even rows, and the second in the odd ones.
TRACE = Trace(np.tile([[1, 0], [0, 1]], (200, 1)), ["even", "odd"])
TOWN = {
    "base": "tiny",
    "sites": [[0, 0], [5000, 0]],
    "site_names": ["even", "odd"],
    "site_series": "own",
    "base_load": 1e-6,
    "slots": 3,
}


@pytest.mark.parametrize("row", [100, 101])
def test_every_environment_starts_at_the_chosen_row(row):
    options = {"first_row": row}
    offline = OfflineEnv(TOWN, TRACE, forecaster="oracle")
    offline.reset(seed=0, options=options)
    assert offline.market.forecast[row % 2] == approx([10, 0, 10], abs=1e-3)
    online = OnlineEnv(TOWN, TRACE)
    online.reset(seed=0, options=options)
    assert online.slot.tasks["x"] == approx(5000 * (row % 2), abs=200)
    flight = FlightEnv(TOWN, TRACE, flight=True)
    flight.reset(seed=0, options=options)
    assert flight.sky.cells["users"][row % 2] == 10
    vector = gymnasium.make_vec(
        "fusion/Offline-v0", 2, scenario=TOWN, trace=TRACE, forecaster="oracle"
    )
    observations, _ = vector.reset(seed=0, options=options)
    assert observations["forecast"][:, :, 0].argmax(axis=1).tolist() == [row % 2] * 2


def test_a_batch_takes_a_row_for_each_environment():
    batch = OnlineBatch(3, TOWN, TRACE)
    batch.reset(seed=0, options={"first_row": np.array([100, 101, 103])})
    assert [batch.slot(e).tasks["x"].mean() > 2500 for e in range(3)] == [False, True, True]


@pytest.mark.parametrize(
    ("row", "words"),
    [(278, "train part starts at a row from 48 to 277"), (1.5, "whole number"), ([50, 51], "one")],
)
def test_a_row_that_cannot_start_an_episode_is_refused(row, words):
    with pytest.raises(InputError, match=words):
        OnlineEnv(TOWN, TRACE).reset(options={"first_row": row})


def test_the_log_has_the_row_and_time_of_each_slot(fusion, tmp_path):
    times = pd.date_range("2021-06-14", periods=400, freq="h", name="time")
    pd.DataFrame(TRACE.values, times, TRACE.names).to_csv(tmp_path / "loads.csv")
    lines = [f"{name} = {value!r}" for name, value in (TOWN | {"rounds": 2}).items()]
    (tmp_path / "town.toml").write_text("\n".join(lines))
    where = ["--scenario", tmp_path / "town.toml", "--trace", tmp_path / "loads.csv"]
    assert fusion("rollout", *where, "--episodes", 6, "--log", tmp_path / "log.csv")[0] == 0
    tasks = pd.read_csv(tmp_path / "log.csv", parse_dates=["trace_time"])
    assert ((tasks["x"] > 2500) == (tasks["trace_row"] % 2)).all()
    assert (tasks["trace_row"] - tasks["step"]).groupby(tasks["episode"]).nunique().max() == 1
    assert tasks["trace_time"].tolist() == times[tasks["trace_row"]].tolist()
    contracts = pd.read_csv(tmp_path / "log-contracts.csv")
    keys = {"left_on": ["episode", "round", "first_slot"], "right_on": ["episode", "round", "slot"]}
    both = contracts.merge(tasks, **keys)
    assert len(both) > 0
    assert both["trace_row_x"].tolist() == both["trace_row_y"].tolist()


def test_the_logs_first_row_gives_the_same_episode_again(fusion, tmp_path):
    assert fusion("rollout", "--episodes", 1, "--log", tmp_path / "log.csv")[0] == 0
    row = int(pd.read_csv(tmp_path / "log.csv")["trace_row"].min())
    env = OfflineEnv(split="test")
    drawn = env.reset(seed=0)[0]["forecast"].tolist()
    assert env.reset(seed=0, options={"first_row": row})[0]["forecast"].tolist() == drawn
    assert env.reset(seed=0, options={"first_row": row - 1})[0]["forecast"].tolist() != drawn
