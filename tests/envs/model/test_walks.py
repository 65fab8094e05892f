"""Workloads that leave users where they are, or move them, as `Walks` does."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import fusion_envs
from fusion_envs import FlightBatch, InputError, ResourcesBatch, load_scenario, rollout
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

TOWN = load_scenario("resources", users=3, slots=1, slot_seconds=20, sites=[[0, 0], [500, 0]])
OVERLAPPING = {"coverage": 400, "slots": 2, "slot_seconds": 30}


class Shifted:
    """It moves the first so many users to the east."""

    def __init__(self, users):
        self.users = users

    def tasks(self, drawn, moment, seed):
        return drawn._replace(x=drawn.x + 150 * (np.arange(len(drawn.x)) < self.users))


@pytest.mark.parametrize(
    ("scenario", "team"),
    [
        ("joint", {"pilot": "patrol"}),
        ("flight", {"pilot": "patrol"}),
        ("resources", {}),
        ("default", {"planner": "lookahead"}),
        ("queues", {"scheduler": "seat-price"}),
    ],
)
def test_a_workload_that_changes_nothing_changes_no_number(scenario, team):
    arguments = {**team, **OVERLAPPING, "scenario": scenario, "episodes": 1}
    assert rollout(**arguments, workload=Shifted(0)) == rollout(**arguments)


def test_a_user_who_was_moved_counts_for_the_nearest_site_that_covers_it():
    batch = FlightBatch(1, "joint", **OVERLAPPING, workload=Shifted(40))
    batch.reset(seed=2)
    sky = batch.sky()
    distances = np.hypot(*(sky.tasks[axis][:, None] - sky.sites[axis] for axis in "xy"))
    is_covered = distances.min(axis=1) <= 400
    assert 20 < is_covered.sum() < 40
    expected = np.bincount(distances.argmin(axis=1)[is_covered], minlength=6)
    assert sky.cells["users"].tolist() == expected.tolist()


def eastward(seconds=1000, users=3):
    """Each user walks east at 1 m/s, on a line of its own. So its x is the table's time."""
    rows = [(f"u{j}", t, t, 10 * j) for t in (seconds, 0, seconds / 4) for j in range(users)]
    return pd.DataFrame(rows, columns=["user", "time", "x", "y"])


def tasks_under(workload, split, seed=0, scenario=TOWN):
    """(steps, users) records, and whether each is a task."""
    batch = ResourcesBatch(1, scenario, split=split, workload=workload)
    batch.reset(seed=seed)
    seen = []
    for _ in range(batch.episode_steps):
        seen.append(batch.devices())
        batch.step(batch.consult("local"))
    return np.array([step.tasks for step in seen]), np.array([step.has_task for step in seen])


@pytest.mark.parametrize(
    ("split", "first", "last"), [("train", 0, 700), ("validation", 700, 800), ("test", 800, 1000)]
)
def test_users_walk_between_their_rows_within_the_splits_time(split, first, last):
    walks = fusion_envs.Walks(eastward(), TOWN)
    starts = set()
    for seed in range(5):
        tasks, _ = tasks_under(walks, split, seed)
        assert np.diff(tasks["x"], axis=0) == approx(1)
        assert (tasks["y"] == [0, 10, 20]).all()
        assert first <= tasks["x"].min() <= tasks["x"].max() <= last
        starts.add(tasks["x"][0, 0])
    assert len(starts) == 5


def test_the_tasks_stay_as_drawn():
    tasks, has_task = tasks_under(fusion_envs.Walks(eastward(), TOWN), "test")
    drawn, has_drawn_task = tasks_under(None, "test")
    assert (has_task == has_drawn_task).all()
    assert (tasks["bits"] == drawn["bits"]).all()


def test_dates_other_spellings_and_empty_cells_give_the_same_walks():
    table = eastward()
    dated = table.assign(time=pd.Timestamp("2024-05-01") + pd.to_timedelta(table["time"], "s"))
    typed = dated.astype(str).rename(columns={"user": " User", "x": "X"})
    typed.loc[len(typed)] = ["u1", "2024-05-01 00:01:00", None, "10"]
    with pytest.warns(UserWarning, match="leaves out 1 rows"):
        forms = [fusion_envs.Walks(form, TOWN) for form in (table, dated, typed)]
    first, *others = (tasks_under(walks, "train")[0]["x"] for walks in forms)
    assert all(x == approx(first) for x in others)


def test_degrees_become_the_sites_metres(tmp_path):
    (tmp_path / "sites.csv").write_text("latitude,longitude\n48,11\n48.001,11\n")
    town = load_scenario(TOWN, sites=tmp_path / "sites.csv")
    table = eastward().assign(latitude=48.001, longitude=11)
    tasks, _ = tasks_under(fusion_envs.Walks(table, town), "train", scenario=town)
    assert (tasks["x"][0, 0], tasks["y"][0, 0]) == approx(town.sites[1], abs=0.01)


def test_an_episode_takes_the_users_who_are_on_record_then():
    early = eastward(seconds=500, users=5).assign(y=-1)
    early["user"] = "early " + early["user"]
    walks = fusion_envs.Walks(pd.concat([early, eastward()]), TOWN)
    assert (tasks_under(walks, "test")[0]["y"] == [0, 10, 20]).all()


def test_a_short_part_is_walked_back_and_forth():
    with pytest.warns(UserWarning, match="part lasts"):
        walks = fusion_envs.Walks(eastward(seconds=50), TOWN)
    tasks, _ = tasks_under(walks, "test")
    assert tasks["x"][:, 0] == approx([*range(40, 50), *range(50, 40, -1)])


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("positions.csv", "needs a pandas DataFrame"),
        (eastward().drop(columns="user"), "one column 'user'"),
        (eastward(users=2), "has 2 users, and the scenario 3"),
        (eastward().assign(time="01/02/2024"), "pandas.to_datetime"),
        (eastward().assign(time=5), "two times or more"),
        (eastward().assign(y="1,5"), "y has '1,5'"),
        (eastward().rename(columns={"x": "latitude", "y": "longitude"}), "needs `sites`"),
    ],
)
def test_a_wrong_table_is_refused_with_the_cause(table, cause):
    with pytest.raises(InputError, match=cause):
        fusion_envs.Walks(table, TOWN)
