"""The setting `extensions`: objects, names, tables and their arguments."""

import threading

import pytest

from fusion_envs import (
    Extension,
    FlightEnv,
    InputError,
    OfflineEnv,
    OnlineEnv,
    ResourcesEnv,
    load_scenario,
    rollout,
)
from fusion_envs.extensions.batteries import Batteries
from helpers.extending import BRIEF, Empty

PATH = "fusion_envs.extensions.batteries:Batteries"


def played(**settings):
    return rollout(scenario=load_scenario(BRIEF, **settings), episodes=1)


@pytest.mark.parametrize(
    "settings",
    [
        {"extensions": [{"use": "batteries", "harvest": 0.1}]},
        {"extensions": [{"use": PATH, "harvest": 0.1}]},
        {"extensions": ["batteries"], "batteries.harvest": 0.1},
        {"extensions": Batteries, "batteries.harvest": 0.1},
        {"extensions": [Batteries(20, 5)], "batteries.harvest": 0.1},
    ],
)
def test_each_way_to_give_an_extension_plays_alike(settings):
    assert played(**settings) == played(extensions=[Batteries(harvest=0.1)])
    assert played(**settings) != played(extensions=[Batteries()])


@pytest.mark.parametrize(
    "lines",
    [
        'extensions = [{ use = "batteries", harvest = 0.1 }]',
        '[[extensions]]\nuse = "batteries"\nharvest = 0.1',
        'extensions = ["batteries"]\n"batteries.harvest" = 0.1',
        'extensions = ["batteries"]\nbatteries.harvest = 0.1',
    ],
)
def test_a_file_names_extensions(tmp_path, lines):
    path = tmp_path / "mine.toml"
    path.write_text(f'base = "resources"\n{lines}\n')
    expected = load_scenario("resources", extensions=[{"use": "batteries", "harvest": 0.1}])
    assert load_scenario(path) == expected


def test_an_object_is_recorded_with_all_its_arguments():
    (recorded,) = BRIEF.replace(extensions=[Batteries(5)]).model_dump(mode="json")["extensions"]
    assert "Batteries" in recorded.pop("use")
    assert recorded == {"capacity": 5, "harvest": 0.3}


def test_loading_a_scenario_imports_nothing():
    assert load_scenario("resources", extensions=["no_such_module:Mine"]).extensions


class Misspelt(Extension):
    def prepair(self, step):
        pass


class Guessed(Extension):
    def after_step(self, step):
        pass


class LikeGymnasium(Batteries):
    def reset(self):
        pass


class Locked(Extension):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"extensions": ["bateries"]}, "Did you mean 'batteries'"),
        ({"extensions": [{"harvest": 1}]}, "is no extension"),
        ({"extensions": [object()]}, "is no extension"),
        ({"extensions": [{"use": "batteries", "harvst": 1}]}, "It takes capacity, harvest"),
        ({"extensions": [{"use": "batteries", "harvest": -1}]}, "no harvest below 0"),
        ({"extensions": [{"use": "batteries", "harvest": "much"}]}, "Batteries.*harvest='much'"),
        ({"extensions": [{"use": "os:mkdir", "path": "x"}]}, "must inherit fusion_envs.Extension"),
        ({"extensions": ["batteries"], "battery.harvest": 1}, "Did you mean 'batteries'"),
        ({"batteries.harvest": 1}, "`extensions` lists none"),
        ({"extensions": [Empty(3)]}, "takes no arguments"),
        ({"extensions": [Misspelt()]}, "prepair is no hook. Did you mean 'prepare'"),
        ({"extensions": [Guessed()]}, "after_step is no hook. Those are start, prepare"),
        ({"extensions": [LikeGymnasium()]}, "reset is no hook"),
        ({"extensions": [Locked()]}, "cannot be copied"),
    ],
)
def test_a_wrong_extension_is_refused_before_any_play(settings, words):
    with pytest.raises(InputError, match=words):
        ResourcesEnv(BRIEF, **settings)


@pytest.mark.parametrize("kind", [OfflineEnv, OnlineEnv, FlightEnv])
def test_the_game_of_seats_says_that_it_takes_none(kind):
    with pytest.raises(InputError, match=r"extensions.* device_queues"):
        kind(extensions=["batteries"])
