"""Release 1's numbers, names and stored files hold in this version. Never record them again."""

import csv
import importlib
import json
import shutil

import pytest
from pytest import approx

from fusion_agents import train
from helpers import recording_1 as recording
from helpers.support import ROOT

pytestmark = pytest.mark.slow

HOME = ROOT / "tests/releases/1"
STORED = HOME / "stored"
NUMBERS = json.loads((HOME / "numbers.json").read_text())
CASES = recording.cases() | recording.stored_cases(STORED)
EXPORTS = {
    "fusion_envs": """Forecaster History InputError Market OfflineEnv OnlineBatch OnlineEnv Plan
        Planner Prices Scenario Schedule Scheduler Slot Trace load_forecaster load_planner
        load_scenario load_scheduler load_trace observe_slot rollout""",
    "fusion_baselines": """Lookahead MilpPlanner MilpScheduler OffAic2 PgBrd PostedPrice Swap
        full_information_bound""",
    "fusion_agents": "OnlineVecEnv load_policy train",
}


@pytest.mark.parametrize("name", NUMBERS)
def test_the_numbers_are_unchanged(name):
    found = CASES[name]()
    for key, expected in NUMBERS[name].items():
        assert found[key] == approx(expected, rel=1e-6, abs=1e-9), key


@pytest.mark.parametrize("package", EXPORTS)
def test_every_name_is_still_exported(package):
    assert {*EXPORTS[package].split()} <= {*importlib.import_module(package).__all__}


@pytest.mark.parametrize("name", recording.LEARNERS)
def test_a_stored_run_resumes(name, tmp_path):
    run = shutil.copytree(STORED / name, tmp_path / name)
    curve = train(*name.split("-"), run, settings={"steps": 800}, resume=True)
    assert [point["step"] for point in curve] == [0, 320, 640, 800]


def test_a_stored_experiment_gives_its_rows_again_and_its_folder_loses_nothing(tmp_path, fusion):
    def untrained_rows(folder):
        with (folder / "results.csv").open(newline="") as file:
            return [row for row in csv.DictReader(file) if row["method"] != "Trained"]

    out = shutil.copytree(STORED / "results", tmp_path / "results")
    kept = {path: path.read_bytes() for path in [*out.glob("jobs/*"), *out.glob("runs/*/*")]}
    assert fusion("compare", STORED / "study.toml", "--out", out, "--workers", 1)[0] == 0
    assert len(kept) == 6
    assert all(path.read_bytes() == kept[path] for path in kept)
    for old, new in zip(untrained_rows(STORED / "results"), untrained_rows(out), strict=True):
        for column, cell in old.items():
            assert new[column] == cell or float(new[column]) == approx(float(cell), rel=1e-6)
