"""The manual stays true: its examples run, its tables match the code, and its links work."""

import re
from pathlib import Path

import pettingzoo
import pytest

from fusion_agents.hyperparameters import DEFAULTS, hyperparameters
from fusion_envs import Scenario, load_scenario, rollout
from fusion_envs.core.settings import read_toml
from fusion_envs.engine import plugins
from fusion_envs.flight import features as flight
from fusion_envs.offline import observation as offline
from fusion_envs.online import features as online
from fusion_train.experiments.code import importable_from
from fusion_train.experiments.experiment import load_experiment
from fusion_train.experiments.spec import ExperimentSpec
from support import ROOT

PAGES = {path.stem: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXT = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", TEXT[page], re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [name for name in PAGES if "```python" in TEXT[name]])
def test_the_examples_run(page, tmp_path, monkeypatch):
    """A block that starts with a file's name is saved under it. Later blocks see earlier names."""
    if "pettingzoo.make(" in TEXT[page] and not hasattr(pettingzoo, "make"):
        pytest.skip("PettingZoo has a registry from 1.27 on")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    for _, code in blocks(page):
        if named := re.match(r"# (\w+\.\w+)\n", code):
            Path(named[1]).write_text(code[named.end() :], encoding="utf-8")
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(code, names)
    for path in tmp_path.glob("*.toml"):
        if "methods" in (table := read_toml(path)):
            for method in load_experiment(path).spec.methods:
                with importable_from(tmp_path):
                    assert rollout(method.planner, method.scheduler, episodes=1)[0]["welfare"] > 0
        elif "steps" in table:
            assert hyperparameters("online", path.stem, table).steps == table["steps"]
        else:
            assert load_scenario(path).human_users == table["human_users"]


@pytest.mark.parametrize(
    ("page", "features"),
    [
        ("online", online.TASK_FEATURES + online.OPTION_FEATURES),
        ("offline", (offline.FORECAST_FEATURE, *offline.REQUEST_FEATURES, *offline.PAIR_FEATURES)),
        ("flight", flight.SWARM_FEATURES + flight.SITE_FEATURES + flight.OTHER_FEATURES),
        (
            "memory",
            (
                *online.RUNNING_FEATURES,
                *online.QUEUE_FEATURES,
                offline.OUTLOOK_FEATURE,
                offline.RETURNING_FEATURE,
            ),
        ),
    ],
)
def test_the_tables_of_features_are_the_real_spaces(page, features):
    rows = re.findall(
        r"^\| `(\w+)` \| (.*) \| (\S+) \| (\S+) to (\S+) \|$", TEXT[page], re.MULTILINE
    )
    assert [(name, *map(float, numbers), meaning) for name, meaning, *numbers in rows] == list(
        features
    )


def test_every_setting_is_listed_with_its_default(tmp_path):
    rows = dict(
        re.findall(
            r"^\| `(\w+)` \| (.*?) \|", TEXT["settings"].split("## Settings")[1], re.MULTILINE
        )
    )
    assert list(rows) == list(Scenario.model_fields)
    (tmp_path / "all.toml").write_text(
        "\n".join(f"{k} = {v}" for k, v in rows.items() if v != "none")
    )
    assert load_scenario(tmp_path / "all.toml").model_dump() == Scenario().model_dump()


def test_every_name_metric_and_key_is_explained():
    expected = {
        "policies": [*plugins.registered("planner"), *plugins.registered("scheduler")],
        "flight": plugins.registered("pilot"),
        "forecasting": plugins.registered("forecaster"),
        "model": rollout(episodes=1)[0],
        "training": [key for settings in DEFAULTS["online"].values() for key, _ in settings],
        "experiments": ExperimentSpec.model_fields,
    }
    for page, names in expected.items():
        assert [name for name in names if not re.search(rf"`\[*{name}\]*`", TEXT[page])] == []


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", TEXT[page]):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
