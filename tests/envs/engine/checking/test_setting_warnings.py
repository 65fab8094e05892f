"""Settings that would change nothing, or would quietly remove tasks, are told."""

import re
import warnings

import numpy as np
import pytest
from pytest import approx

import fusion_envs
from fusion_agents import OnlineVecEnv, ResourcesVecEnv
from fusion_envs import (
    Central,
    InputError,
    JointEnv,
    OfflineEnv,
    ResourcesBatch,
    ResourcesEnv,
    Scenario,
    load_scenario,
    rollout,
)
from fusion_envs.core import read_toml
from fusion_envs.engine import SCENARIOS, RunWarning, registered
from fusion_envs.engine.checking.setting_warnings import warnings_about_settings
from fusion_envs.offline.vector import OfflineVectorEnv
from fusion_train.commands.compare import STUDY_FOLDER
from fusion_train.experiments.points import points_of
from helpers.support import odd_on_purpose

SMALL = {"users": 12, "slots": 2, "slot_seconds": 20, "outage": 0.3, "crowd": 0.3}
FLYING = {"map_side": 400, "battery_seconds": 25, "charge_seconds": 5}
GAMES = {
    "contracts": load_scenario("tiny", slots=3),
    "flight": load_scenario("flight", **SMALL, **FLYING, edge_servers=4, server_seats=1),
    "resources": load_scenario("resources", **SMALL),
    "only HUs": load_scenario("resources", **SMALL).replace(machine_users=0),
    "only MUs": load_scenario("resources", **SMALL).replace(human_users=0),
    "joint": load_scenario("joint", **SMALL, **FLYING),
}
OTHER_VALUES = {
    "decisions": ["share"], "weights": "unit", "settlement": "critical", "windows": "random",
    "terrain": "urban", "start_charge": 0.2, "evaporation": 0.9, "population": "load",
    "user_speed": 3, "min_snr_db": 15, "layout_seed": 3, "rician_k": 0.5, "arrival": 0.2,
    "outage": 0.1, "crowd": 0.1, "spell_slots": 1,
}  # fmt: skip


def other_value(scenario, name):
    sites = scenario.edge_servers
    by_site = {"site_speeds": [5e9] * sites, "site_prices": [3] * sites}
    by_site["travel_times"] = [[300] * sites] * sites
    value = getattr(scenario, name)
    if name in OTHER_VALUES | by_site:
        return (OTHER_VALUES | by_site)[name]
    if isinstance(value, bool):
        return not value
    if isinstance(value, tuple):
        return [2 * number for number in value]
    return None if value is None or isinstance(value, str) else 2 * value or 1


def said_to_be_unread(scenario):
    messages = warnings_about_settings(scenario)
    return {message.split()[0] for message in messages if " has no effect " in message}


@odd_on_purpose
@pytest.mark.filterwarnings("ignore:.*has no effect")
@pytest.mark.parametrize("game", GAMES)
def test_a_setting_is_said_to_be_unread_only_if_it_changes_no_number(game):
    scenario = GAMES[game]
    expected = rollout(scenario=scenario, episodes=1, forecaster="oracle")
    told = 0
    for name in Scenario.model_fields.keys() - {"flight", "device_queues"}:
        value = other_value(scenario, name)
        if value is None:
            continue
        changed = scenario.replace(**{name: value})
        if name in said_to_be_unread(changed):
            told += 1
            assert rollout(scenario=changed, episodes=1, forecaster="oracle") == expected, name
    assert told >= {"contracts": 9, "flight": 20, "joint": 27}.get(game, 38)


def test_a_change_is_told_whichever_way_it_was_made():
    message = "agent_pairs has no effect with device queues unless flight is true"
    with pytest.warns(RunWarning, match=message):
        ResourcesEnv(agent_pairs=6)  # The scenario `default` has 6.
    with pytest.warns(RunWarning, match=message):
        rollout(scenario=SCENARIOS["resources"].replace(agent_pairs=1), episodes=1)
    with pytest.warns(RunWarning, match="airspeed has no effect unless flight is true"):
        OfflineEnv(Scenario(airspeed=10))


@pytest.mark.parametrize(
    "scenario",
    [
        *SCENARIOS.values(),
        load_scenario("joint", flight=False, server_seats=3),
        load_scenario("day", flight=True),
        load_scenario("tiny", device_queues=True, step_seconds=1),
    ],
)
def test_what_a_named_scenario_brings_is_not_the_users_change(scenario):
    assert list(warnings_about_settings(scenario)) == []


@pytest.mark.parametrize("path", sorted(STUDY_FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_the_studies_and_the_benchmark_stay_silent(path):
    tables = read_toml(path).get("scenarios", [{}])
    points = [point for table in tables for point in points_of(table, STUDY_FOLDER)]
    said = [warning for point in points for warning in warnings_about_settings(point.scenario)]
    assert [warning for warning in said if not warning.startswith("Under fading")] == []


def test_the_share_of_tasks_that_long_deadlines_remove_is_told_with_a_remedy():
    # Of 240 steps, the last 119 are less than 120 s from the end.
    with pytest.warns(RunWarning, match="about 50% of the tasks never arrive") as caught:
        ResourcesEnv(machine_users=0, human_target=120)
    slots = int(re.search(r"Raise slots to (\d+)", str(caught[0].message))[1])
    assert slots == 20  # 119 of 1,200 steps are less than a tenth.
    with warnings.catch_warnings(action="error"):
        ResourcesEnv(machine_users=0, human_target=120, slots=slots)
    with pytest.warns(RunWarning, match="about 22% of"):  # The mean of 7 and 99.5, of 240.
        ResourcesEnv(machine_deadline=(50, 150))


@pytest.mark.parametrize("make", [OnlineVecEnv, ResourcesVecEnv, OfflineVectorEnv])
def test_a_vector_refuses_a_setting(make):
    with pytest.raises(InputError, match="arrival is fixed"):
        make(1).set_attr("arrival", 0.9)


@pytest.mark.parametrize(
    "make", [OfflineEnv, ResourcesBatch, JointEnv, lambda: Central(JointEnv())]
)
def test_assigning_a_setting_gets_a_warning(make):
    with pytest.warns(UserWarning, match="arrival is fixed"):
        make().arrival = 0.9


@pytest.mark.parametrize("base", [ResourcesEnv, JointEnv])
def test_central_tells_a_subclass_that_its_rewards_are_not_paid(base):
    class Fined(base):
        def step(self, actions):
            observations, rewards, *rest = super().step(actions)
            return observations, {agent: rewards[agent] - self.price for agent in rewards}, *rest

    central = Central(Fined())
    central.reset(seed=0)
    with warnings.catch_warnings(action="error"):
        central.env.price = 0  # A subclass may have an attribute with a setting's name.
        central.step(central.action_space.sample())
    central.env.price = 1
    with pytest.warns(UserWarning, match="Fined changes its agents' rewards"):
        central.step(central.action_space.sample())


@odd_on_purpose
@pytest.mark.parametrize("allocator", registered("allocator"))
def test_without_a_value_of_time_the_cost_is_that_of_energy(allocator):
    free = {"time_value": 0, "machine_reward": 0, "drop_cost": 0, "energy_value": 2}
    providers = {"energy_cost": 0, "provider_upkeep": 0}
    scenario = GAMES["resources"].replace(**free, **providers)
    (metrics,) = rollout(allocator=allocator, scenario=scenario, episodes=1)
    assert metrics["cost"] == approx(2 * metrics["energy"])


@odd_on_purpose
@pytest.mark.parametrize("game", ["contracts", "flight", "joint"])
def test_no_value_of_time_plays_as_the_least_value_does(game):
    def played(value):
        return rollout(scenario=GAMES[game], time_value=value, episodes=1)[0]

    assert played(0) == approx(played(1e-9), abs=1e-5)
    batch_class = fusion_envs.ResourcesBatch if game == "joint" else fusion_envs.OnlineBatch
    observations, _ = batch_class(1, GAMES[game], time_value=0, machine_reward=0).reset(seed=0)
    assert np.isfinite(observations).all()
