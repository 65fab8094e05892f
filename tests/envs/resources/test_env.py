"""`ResourcesEnv` and `ResourcesBatch`, as a trainer meets them."""

import copy
import pickle

import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx

from fusion_envs import (
    Allocation,
    FlightEnv,
    ResourcesBatch,
    ResourcesEnv,
    as_allocator,
    load_allocator,
    observe_devices,
    rollout,
)
from fusion_envs.resources.features import FEATURES
from helpers.resources_worlds import (
    FLYING,
    KINDS_OF_ACTION,
    PAPER,
    RULES,
    SMALL,
    Arrival,
    OutcomeRecorder,
    ScriptedWorkload,
    SteadyChannel,
    metrics_under,
    random_steps,
)
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

ALL_DECISIONS = ("share", "power", "frequency")
ODD_SCENARIOS = {
    "small": SMALL,
    "flight": FLYING.replace(agent_pairs=6, outage=0.3, spell_slots=1, rounds=2),
    "one user": SMALL.replace(users=1, edge_servers=1),
    "no server": SMALL.replace(server_seats=0),
    "free energy": SMALL.replace(energy_value=0, local_power=0, decisions=[]),
    "huge tasks": SMALL.replace(human_bits=1e13, bandwidth=1e3, time_value=1e6),
    "hardly a signal": SMALL.replace(server_gain_db=0, server_path_loss=5),
}


def rollout_metrics(scenario, **methods):
    """Those of the episode that an environment plays after `reset(seed=0)`, without `gain`."""
    (metrics,) = rollout(**methods, scenario=scenario, split="train", episodes=1)
    del metrics["gain"]
    del metrics["unconverged"]
    return metrics


def on_paper(arrivals, **arguments):
    env = ResourcesEnv(
        PAPER, workload=ScriptedWorkload(arrivals), channel=SteadyChannel(), **arguments
    )
    return env, *env.reset(seed=0)


def allocation_for(action, **arguments):
    """What the action means to a user who has a task, and whose open providers are 1 and 3."""
    recorder = OutcomeRecorder()
    env, _, _ = on_paper([Arrival(0, megabits=1, gigacycles=1)], reward=recorder, **arguments)
    env.step(dict.fromkeys(env.agents, action))
    return Allocation._make(column[0, 0] for column in recorder.outcomes[0].devices.allocation)


@pytest.mark.parametrize("decisions", [ALL_DECISIONS, ()])
@pytest.mark.parametrize("actions", KINDS_OF_ACTION)
def test_pettingzoo_accepts_the_interface_and_the_seeding(actions, decisions):
    def make():
        return ResourcesEnv(SMALL, users=4, slots=2, actions=actions, decisions=decisions)

    parallel_api_test(make())
    parallel_seed_test(make)


@pytest.mark.skipif(not hasattr(pettingzoo, "make"), reason="It has a registry from 1.27 on")
def test_the_id_makes_twenty_hus_and_twenty_mus_with_box_actions():
    env = pettingzoo.make("parallel", "fusion/Resources-v0")
    assert env.possible_agents == [f"{kind}_{j}" for kind in ("hu", "mu") for j in range(20)]
    assert env.action_space("hu_0").shape == (10,)


# Actions


@pytest.mark.parametrize(
    ("number", "level"), [(-9, 0), (-1, 0), (-0.5, 0.375), (0, 0.75), (0.5, 0.875), (np.inf, 1)]
)
def test_a_number_of_a_box_stands_for_a_level(number, level):
    allocation = allocation_for([0] * 7 + [number] * 3)
    assert allocation[1:] == (level, level, level)


@pytest.mark.parametrize(
    ("scores", "provider"),
    [
        ([0, 0.1, 0.9, 0.2, 0.9, 0.9, 0.9], 3),
        ([0.3, 0.1, 0.9, 0.2, 0.9, 0.9, 0.9], 0),
        ([0, 0, 0, 0, 0, 0, 0], 1),
        ([7, 2, 0, 5, 0, 0, 0], 1),
    ],
)
def test_the_best_open_clipped_score_counts_and_the_nearest_provider_wins_a_tie(scores, provider):
    assert allocation_for([*scores, 0, 0, 0]).provider == provider


def test_hybrid_levels_out_of_range_are_clipped():
    action = {"provider": 3, "levels": [7, -np.inf, 0.25]}
    assert allocation_for(action, actions="hybrid") == (3, 1, 0, 0.25)


def test_a_decision_that_is_left_out_is_1():
    action = {"provider": 1, "levels": [0.25, 0.5]}
    allocation = allocation_for(action, actions="hybrid", decisions=["frequency", "share"])
    assert allocation == (1, 0.25, 1, 0.5)


def test_a_discrete_action_has_a_digit_for_the_provider_and_for_each_decision():
    assert allocation_for(27 * 3 + 9 * 1 + 3 * 2 + 0, actions="discrete") == (3, 0.75, 0.25, 1)


@pytest.mark.parametrize("name", ["local", "uniform"])
def test_an_action_of_all_zeros_costs_far_less_than_the_rule(name):
    def cost_of(allocator):
        episodes = rollout(allocator=allocator, scenario="resources", episodes=6, slots=1)
        return sum(metrics["cost"] for metrics in episodes)

    zeros = as_allocator(lambda rows, masks: np.zeros((len(rows), 10)))
    assert cost_of(zeros) < 2 / 3 * cost_of(name)


# Masks and other extras


@pytest.mark.parametrize("actions", ["box", "hybrid"])
def test_the_mask_opens_the_providers_in_reach_to_a_user_with_a_task(actions):
    _, _, infos = on_paper([Arrival(0, megabits=1, gigacycles=1)], actions=actions)
    assert infos["hu_0"]["provider_mask"].tolist() == [1, 1, 0, 1, 0, 0, 0]
    assert infos["hu_1"]["provider_mask"].tolist() == [1, 0, 0, 0, 0, 0, 0]


def test_the_discrete_mask_opens_one_local_share_and_every_level_of_an_open_provider():
    _, _, infos = on_paper([Arrival(0, megabits=1, gigacycles=1)], actions="discrete")
    expected = [*range(9), *range(27, 54), *range(81, 108)]
    assert np.flatnonzero(infos["hu_0"]["action_mask"]).tolist() == expected


@pytest.mark.parametrize("actions", KINDS_OF_ACTION)
def test_an_observation_with_the_mask_and_the_graph_lies_in_its_space(actions):
    env = ResourcesEnv(FLYING, actions=actions, mask_in_observation=True, graph=True)
    key = "action_mask" if actions == "discrete" else "provider_mask"
    for observations, *_, infos in random_steps(env):
        assert observations["mu_0"] in env.observation_space("mu_0")
        np.testing.assert_array_equal(observations["mu_0"][key], infos["mu_0"][key])


def test_the_graph_names_the_provider_behind_each_choice():
    _, observations, _ = on_paper([], graph=True)
    assert observations["hu_0"]["providers"].tolist() == [-1, 0, -1, 2, -1, -1, -1]


def test_details_tell_of_a_user_s_step():
    arrivals = [Arrival(0, megabits=1, gigacycles=1)]
    env, _, _ = on_paper(arrivals, details=True, actions="hybrid")
    action = {"provider": 3, "levels": [1, 1, 1]}
    *_, infos = env.step(dict.fromkeys(env.agents, action))
    expected = {
        "served": True, "provider": 2, "delay": 0.75, "energy": 0.5, "utility": -1.25, "late": 0,
    }  # fmt: skip
    assert {name: infos["hu_0"][name] for name in expected} == approx(expected)


def test_with_details_every_info_has_the_same_keys_and_the_metrics_so_far():
    env = ResourcesEnv(FLYING, details=True, reward="team", rounds=2)
    _, first_infos = env.reset(seed=0)
    money = 0.0
    for _, rewards, _, _, infos in random_steps(env):
        money += 100 * sum(rewards.values())
        assert infos["mu_0"].keys() == first_infos["mu_0"].keys()
        assert infos["mu_0"]["metrics"]["cost"] == approx(-money, rel=1e-5)


def test_a_user_s_own_reward_can_restate_the_built_in_one():
    def own(outcome):
        return outcome.utility / 100

    restated = random_steps(ResourcesEnv(SMALL, reward=own))
    for step, built_in in zip(restated, random_steps(ResourcesEnv(SMALL)), strict=True):
        assert step[1] == built_in[1]


def test_a_user_s_own_metric_is_summed_over_the_episode():
    def joules(outcome):
        return outcome.energy

    (metrics,) = rollout(scenario=FLYING, episodes=1, metrics=[joules])
    assert metrics["joules"] == approx(metrics["energy"])


def test_pinned_sites_keep_their_speeds_and_seats():
    env, _, _ = on_paper([], site_speeds=[7e9, 9e9], site_seats=[2, 0])
    servers = env.devices.providers[::2]
    assert servers["speed"].tolist() == [7e9, 9e9]
    assert env.devices.links["provider"][0].tolist() == [-1, 0, -1, -1, -1, -1, -1]


# Observations


@pytest.mark.parametrize("name", ODD_SCENARIOS)
def test_observations_have_one_size_and_lie_in_their_space_as_the_state_does(name):
    env = ResourcesEnv(ODD_SCENARIOS[name], full_state=True)
    space = ResourcesEnv(SMALL).observation_space("hu_0")
    for observations, *_ in random_steps(env):
        assert all(map(space.contains, observations.values()))
        assert env.state() in env.state_space


def test_the_full_state_is_the_state_and_then_every_observation():
    plain = ResourcesEnv(SMALL)
    full = ResourcesEnv(SMALL, full_state=True)
    for (observations, *_), _ in zip(random_steps(plain), random_steps(full), strict=True):
        expected = np.concatenate([plain.state(), *observations.values()])
        np.testing.assert_array_equal(full.state(), expected)


def test_observe_devices_gives_the_observations_of_the_environment():
    env = ResourcesEnv(FLYING, rounds=2)
    for observations, *_ in random_steps(env):
        np.testing.assert_array_equal(observe_devices(env.devices), list(observations.values()))


def unscaled(rows):
    """From each feature's name to its raw value for each user."""
    units = np.array([feature.unit for feature in FEATURES])
    return dict(zip([feature.name for feature in FEATURES], (rows * units).T, strict=True))


def test_the_features_of_a_worked_example():
    arrivals = [
        Arrival(0, megabits=10, gigacycles=6),
        Arrival(0, megabits=0.5, gigacycles=10, user=1),
        Arrival(1, megabits=3, gigacycles=2),
    ]
    env, _, _ = on_paper(arrivals, actions="hybrid")
    half = {"provider": 1, "levels": [0.5, 1, 1]}
    whole = {"provider": 1, "levels": [1, 1, 1]}
    observations, *_ = env.step({"hu_0": half, "hu_1": whole})
    # The two share ES 0's band, at 1 Mbit/s each. ES 0 computes for user 1 for half a second.
    expected = {
        "has_task": 1, "bits": 3e6, "cycles": 2e9, "urgency": 1, "deadline": 8, "local_steps": 2,
        "processor_cost": 2, "processor_steps": 2, "needed_frequency": 2 / 7,
        "radio_cost": 1, "radio_steps": 4, "needed_rate": 4 / 7, "steps_left": 19,
        "senders_1": 2, "rivals_1": 1, "parts_1": 1, "backlog_1": 2, "is_target_1": 1,
        "efficiency_1": 2, "send_steps_1": 3, "compute_steps_1": 1,
        "valid_2": 0, "valid_3": 1, "is_target_3": 0, "send_steps_3": 1.5, "compute_steps_3": 0.5,
    }  # fmt: skip
    features = unscaled(observations["hu_0"])
    assert {name: features[name] for name in expected} == approx(expected)


def rebuilt(row, blank):
    """The `Devices` of one user, from its observation. `blank` gives only the records' types."""
    seen = unscaled(row)
    seconds = seen["step_seconds"]
    parameters = np.zeros_like(blank.parameters)
    for name in ("step_seconds", "bandwidth", "drop_cost"):
        parameters[name] = seen[name]
    for decision in ALL_DECISIONS:
        parameters[f"decides_{decision}"] = seen[f"decides_{decision}"]
    parameters["mean_urgency"] = seen["mean_urgency"] / seconds
    parameters["energy_value"] = 1  # The observation gives watts in money.

    task = np.zeros(1, blank.tasks.dtype)
    for name in ("machine", "bits", "cycles"):
        task[name] = seen[name]
    task["urgency"] = seen["urgency"] / seconds
    task["deadline"] = seen["deadline"] * seconds

    own = np.zeros(1, blank.queues.dtype)
    own["speed"] = seen["device_speed"]
    own["power"] = seen["processor_cost"] / seconds
    own["radio_power"] = seen["radio_cost"] / seconds
    own["cycles"] = seen["processor_steps"] * seconds * seen["device_speed"]
    own["processor_urgency"] = seen["processor_urgency"] / seconds
    own["needed_speed"] = seen["needed_frequency"] * seen["device_speed"]
    own["radio_urgency"] = seen["radio_urgency"] / seconds

    links = np.zeros(7, blank.links.dtype)
    links["provider"] = -1
    hosts = np.zeros(7, blank.providers.dtype)
    for action in range(1, 7):
        if not seen[f"valid_{action}"]:
            continue
        link = links[action]
        link["provider"] = action
        link["snr"] = 2 ** seen[f"efficiency_{action}"] - 1
        link["mean_snr"] = 2 ** seen[f"mean_efficiency_{action}"] - 1
        link["rivals"] = round(seen[f"rivals_{action}"])
        host = hosts[action]
        host["seats"] = 1
        host["speed"] = seen[f"speed_{action}"]
        host["senders"] = round(seen[f"senders_{action}"])
        host["parts"] = round(seen[f"parts_{action}"])
        host["cycles"] = seen[f"backlog_{action}"] * seconds * host["speed"]
        host["window"] = seen[f"window_{action}"] * seconds
        if seen[f"is_target_{action}"]:
            rate = seen["bandwidth"] / (1 + link["rivals"]) * seen[f"mean_efficiency_{action}"]
            own["target"] = action
            own["bits"] = seen["radio_steps"] * seconds * rate
            own["needed_rate"] = seen["needed_rate"] * rate
    return blank._replace(
        parameters=parameters,
        has_task=np.array([seen["has_task"] == 1]),
        tasks=task,
        queues=own,
        links=links[None],
        providers=hosts,
        queued=blank.queued[:0],
        step=blank.scenario.episode_steps - round(seen["steps_left"]),
    )


@pytest.mark.parametrize(
    "settings",
    [{}, {"step_seconds": 0.5, "energy_value": 3, "shared_band": False, "decisions": ["power"]}],
)
def test_a_user_s_observation_holds_all_that_least_cost_uses(settings):
    env = ResourcesEnv(FLYING, arrival=0.5, **settings)
    allocator = load_allocator("least-cost")
    observations, _ = env.reset(seed=0)
    blank = env.devices
    agreements = []
    for _ in range(20):
        of_all = np.array(allocator.allocate(env.devices, 0))
        for j, row in enumerate(observations.values()):
            alone = np.array(allocator.allocate(rebuilt(row, blank), 0))
            agreements.append(np.allclose(alone[:, 0], of_all[:, j], atol=1e-4))
        observations, *_ = env.step(env.consult(allocator))
    assert np.mean(agreements) > 0.99


# The same game by every way in


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("actions", ["box", "hybrid"])
def test_consulting_an_allocator_gives_exactly_the_metrics_of_its_rollout(actions, name):
    scenario = SMALL.replace(rounds=2, slots=2, outage=0.2)
    metrics = metrics_under(ResourcesEnv(scenario, actions=actions), name)
    assert metrics == rollout_metrics(scenario, allocator=name)


def test_discrete_actions_state_a_rule_that_runs_flat_out_exactly():
    metrics = metrics_under(ResourcesEnv(SMALL, actions="discrete"), "fastest")
    assert metrics == rollout_metrics(SMALL, allocator="fastest")


@pytest.mark.parametrize("decisions", [ALL_DECISIONS, ("power",), ()])
@pytest.mark.parametrize("actions", KINDS_OF_ACTION)
def test_consulted_actions_lie_in_the_action_space(actions, decisions):
    env = ResourcesEnv(SMALL, actions=actions, decisions=decisions, slots=2)
    for _ in random_steps(env):
        for agent, action in env.consult("uniform").items():
            assert action in env.action_space(agent)


def test_consulted_discrete_actions_are_open_in_the_mask():
    env = ResourcesEnv(SMALL, actions="discrete")
    for *_, infos in random_steps(env):
        for agent, action in env.consult("uniform").items():
            assert infos[agent]["action_mask"][action]


@pytest.mark.parametrize("pilot", ["chase", "uniform"])
def test_users_under_a_pilot_and_swarms_under_an_allocator_play_the_rollout_s_game(pilot):
    scenario = FLYING.replace(rounds=2)
    expected = rollout_metrics(scenario, pilot=pilot, allocator="lyapunov")
    assert expected["uav_energy"] > 0
    assert metrics_under(ResourcesEnv(scenario, pilot=pilot), "lyapunov") == expected
    of_swarms = metrics_under(FlightEnv(scenario, allocator="lyapunov"), pilot)
    assert of_swarms == approx(expected, rel=1e-5)  # A swarm's actions are float32.


def test_a_batch_plays_the_episodes_of_lone_environments_also_after_they_end():
    scenario = FLYING.replace(slots=2)
    batch = ResourcesBatch(3, scenario, reward="toll")
    lone = ResourcesEnv(scenario, reward="toll")
    batch.reset(seed=5)
    lone.reset(seed=7)
    random = np.random.default_rng(0)
    for _ in range(2 * batch.episode_steps):
        actions = random.uniform(-1, 1, (3, scenario.users, 10))
        rows, rewards, *_ = batch.step(actions)
        observations, paid, *_ = lone.step(dict(zip(lone.agents, actions[2], strict=True)))
        if not lone.agents:
            observations, _ = lone.reset()
        np.testing.assert_array_equal(rows[2], list(observations.values()))
        np.testing.assert_array_equal(rewards[2], list(paid.values()))


def pickled(env):
    return pickle.loads(pickle.dumps(env))


def remaining_steps(env):
    steps = []
    while env.agents:
        steps.append(env.step(env.consult("uniform")))
    return steps


@pytest.mark.parametrize("copied", [copy.deepcopy, pickled])
@pytest.mark.parametrize("actions", KINDS_OF_ACTION)
def test_a_copy_made_in_mid_episode_plays_on_as_the_original_does(actions, copied):
    env = ResourcesEnv(FLYING, actions=actions, rounds=2, slots=2)
    env.reset(seed=0)
    for _ in range(7):
        env.step(env.consult("uniform"))
    assert len(env.devices.queued) > 0
    of_copy = remaining_steps(copied(env))
    assert data_equivalence(tuple(of_copy), tuple(remaining_steps(env)), exact=True)
