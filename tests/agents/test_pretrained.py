import pytest

from fusion_agents.hyperparameters import hyperparameters
from fusion_agents.pretrained import FOLDER
from fusion_agents.run_folder import RunFolder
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
    assert (
        described.hyperparameters().model_dump()
        == hyperparameters(stage, algo, recipe, mix[0]).model_dump()
    )

    role, metric = STAGES[stage].role, STAGES[stage].metric
    brief = {"queues": {"slots": 1}, "day": {"rounds": 6}}[game[0]] if game else {}
    named, direct, uniform = (
        rollout(
            scenario=(game or [STAGES[stage].scenario])[0], episodes=2, **brief, **{role: policy}
        )
        for policy in (f"pretrained-{algo}", run.path, "uniform")
    )
    assert named == direct
    assert sum(m[metric] for m in named) > 1.1 * sum(m[metric] for m in uniform)


def test_the_weights_stay_small():
    assert sum(file.stat().st_size for file in FOLDER.glob("*-*/*")) < 2_000_000
