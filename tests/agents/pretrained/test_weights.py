import pytest

from fusion_agents.algorithms.catalogue import hyperparameters
from fusion_agents.pretrained import FOLDER
from fusion_agents.runs.folder import RunFolder
from fusion_envs import load_scenario, rollout
from fusion_envs.core import read_toml
from fusion_envs.stages import STAGES

RECIPES = read_toml(FOLDER / "recipes.toml")


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_shipped_weights_come_from_their_recipe_and_play_their_game_under_one_name(name):
    (stage, algo, *game), recipe = name.split("-"), dict(RECIPES[name])
    mix, run = [*map(load_scenario, recipe.pop("scenarios"))], RunFolder(FOLDER / name)
    described = run.read_description()
    assert [own.model_dump() for own in (described.scenario, *described.further_scenarios)] == [
        own.model_dump() for own in mix
    ]
    unread = set() if "imitate" in recipe else {"imitation_steps"}
    stored = described.hyperparameters().model_dump(exclude=unread)
    assert stored == hyperparameters(stage, algo, recipe, mix[0]).model_dump(exclude=unread)

    roles = STAGES[stage].roles
    brief = {"queues": {"slots": 1}, "day": {"rounds": 6}}[game[0]] if game else {}
    scenario = (game or [STAGES[stage].scenario])[0]
    named, direct, uniform = (
        rollout(scenario=scenario, episodes=2, **brief, **dict.fromkeys(roles, policy))
        for policy in (f"pretrained-{algo}", run.path, "uniform")
    )
    assert named == direct
    metric = STAGES[stage].metric
    ratio = sum(m[metric] for m in named) / sum(m[metric] for m in uniform)
    assert ratio < 0.9 if metric == "cost" else ratio > 1.1


def test_the_weights_stay_small():
    assert sum(file.stat().st_size for file in FOLDER.glob("*-*/*")) < 2_000_000
