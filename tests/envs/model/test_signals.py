"""Extensions' features and decisions reach each kind of agent and method, and come back."""

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pytest import approx
from stable_baselines3 import PPO

import fusion_envs
from fusion_agents import FlightVecEnv, ResourcesVecEnv
from fusion_envs import (
    Allocation,
    Central,
    FlightEnv,
    InputError,
    JointEnv,
    ResourcesEnv,
    Steering,
    load_allocator,
    load_pilot,
    rollout,
)
from helpers.extending import BRIEF, BRIEF_FLIGHT, Dials, with_hook
from helpers.resources_worlds import RULES
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

DIALLED = BRIEF_FLIGHT.replace(extensions=[Dials()])
ENVS = {
    "users": lambda: ResourcesEnv(DIALLED),
    "hybrid users": lambda: ResourcesEnv(DIALLED, actions="hybrid"),
    "swarms": lambda: FlightEnv(DIALLED),
    "swarms with headings": lambda: FlightEnv(DIALLED, actions="heading"),
    "all three": lambda: JointEnv(DIALLED),
    "users and servers": lambda: JointEnv(BRIEF, extensions=[Dials(["users", "providers"])]),
    "only servers": lambda: JointEnv(DIALLED, allocator="nearest", pilot="chase"),
    "swarms and servers": lambda: JointEnv(DIALLED, allocator="nearest"),
    "users and servers under a pilot": lambda: JointEnv(DIALLED, pilot="chase"),
}


class KnowingAllocator:
    """`nearest`, which also sets the users' and the providers' dials to their goals."""

    def allocate(self, devices, seed):
        decisions = {
            "dial": devices.features["about"][:, 1],
            "providers.dial": devices.provider_features["about"][:, 1],
        }
        return Allocation(*load_allocator("nearest").allocate(devices, seed), decisions=decisions)


class KnowingPilot:
    """`grounded`, which also sets the swarms' two dials to their goals."""

    def steer(self, sky, seed):
        decisions = {
            "dial": sky.features["about"][:, 1],
            "providers.dial": sky.features["providers.about"][:, 1],
        }
        return Steering(load_pilot("grounded").steer(sky, seed), decisions)


def last_metrics(env, act, seed=0):
    observations, _ = env.reset(seed=seed)
    while env.agents:
        observations, *_, infos = env.step(act(observations))
    return infos[env.possible_agents[0]]["metrics"]


@pytest.mark.parametrize("name", ENVS)
def test_pettingzoo_s_tests_pass(name):
    parallel_api_test(ENVS[name](), num_cycles=40)
    parallel_seed_test(ENVS[name])


@pytest.mark.parametrize("name", ENVS)
def test_gymnasium_s_check_passes_on_central(name):
    check_env(Central(ENVS[name]()), skip_render_check=True)


@pytest.mark.parametrize("name", ENVS)
def test_observations_and_states_stay_in_their_spaces(name):
    env = ENVS[name]()
    observations, _ = env.reset(seed=0)
    while env.agents:
        assert env.state_space.contains(env.state())
        observations, *_ = env.step(
            {agent: env.action_space(agent).sample() for agent in env.agents}
        )
        assert all(
            env.observation_space(agent).contains(row) for agent, row in observations.items()
        )


def test_features_follow_the_built_in_ones():
    plain, _ = JointEnv(BRIEF_FLIGHT).reset(seed=0)
    extended, _ = JointEnv(DIALLED).reset(seed=0)
    np.testing.assert_array_equal(extended["hu_2"][:-2], plain["hu_2"])
    np.testing.assert_array_equal(extended["ap_1"][:-4], plain["ap_1"])
    assert extended["hu_2"][-2] == 2
    assert extended["es_2"][-2] == 4  # Its number among the providers.
    assert extended["ap_1"][[-4, -2]].tolist() == [1, 3]


def test_features_are_clipped_for_agents_but_not_for_allocators():
    def put(step):
        step.users.features["far"] = np.linspace(-700, 700, len(step.users))

    env = ResourcesEnv(BRIEF, extensions=[with_hook("prepare", put)])
    with pytest.warns(UserWarning, match="feature far clipped"):
        observations, _ = env.reset(seed=0)
    assert [row[-1] for row in observations.values()] == [-100] * 4 + [100] * 4
    assert env.devices.features["far"][0] == -700
    assert env.feature_names[-1] == "far"


def test_each_kind_of_agent_can_meet_the_goals_that_it_sees():
    def act(observations):
        actions = {}
        for agent, row in observations.items():
            actions[agent] = np.zeros(env.action_space(agent).shape, np.float32)
            if agent.startswith("ap"):
                actions[agent][-2:] = 2 * row[[-3, -1]] - 1
            elif agent.startswith("es"):
                actions[agent][-1] = 2 * row[-1] - 1
            else:
                actions[agent][-3:] = 2 * row[-1] - 1, 0, 1
        return actions

    env = JointEnv(DIALLED, agent_pairs=DIALLED.edge_servers)  # Each provider has an agent.
    metrics = last_metrics(env, act)
    assert [metrics[f"missed_by_{name}"] for name in ("users", "providers", "swarms")] == [0, 0, 0]
    assert metrics["pairs"] == (0.5 + 2 * 1) * DIALLED.users * DIALLED.episode_steps


def test_methods_can_meet_the_goals_too():
    (metrics,) = rollout(
        scenario=DIALLED, allocator=KnowingAllocator(), pilot=KnowingPilot(), episodes=1
    )
    assert [metrics[f"missed_by_{name}"] for name in ("users", "providers", "swarms")] == [0, 0, 0]


@pytest.mark.parametrize("rule", RULES)
def test_a_released_rule_keeps_the_defaults_and_pays_for_them(rule):
    (plain,) = rollout(scenario=BRIEF_FLIGHT, allocator=rule, episodes=1)
    (dialled,) = rollout(scenario=DIALLED, allocator=rule, episodes=1)
    missed = sum(dialled[f"missed_by_{name}"] for name in ("users", "providers", "swarms"))
    assert missed > 0
    assert dialled["cost"] == approx(plain["cost"] + missed)


@pytest.mark.parametrize("methods", [("nearest", "chase"), (KnowingAllocator(), KnowingPilot())])
def test_consulted_actions_play_as_the_methods_do(methods):
    allocator, pilot = methods
    scenario = DIALLED.replace(agent_pairs=DIALLED.edge_servers)
    env = JointEnv(scenario, split="test")
    (rolled,) = rollout(scenario=scenario, allocator=allocator, pilot=pilot, episodes=1)
    played = last_metrics(env, lambda _: env.consult(allocator, pilot))
    assert played == approx({name: rolled[name] for name in played}, rel=1e-6)


@pytest.mark.parametrize(
    ("make", "group"),
    [
        (lambda: ResourcesEnv(DIALLED, actions="discrete"), "users"),
        (lambda: FlightEnv(DIALLED, actions="waypoint"), "swarms"),
    ],
)
def test_discrete_actions_warn_and_keep_the_defaults(make, group):
    with pytest.warns(UserWarning, match="dial"):
        env = make()
    played = last_metrics(env, lambda _: dict.fromkeys(env.agents, 0))
    (rolled,) = rollout(scenario=DIALLED, split="train", episodes=1)
    assert played[f"missed_by_{group}"] == rolled[f"missed_by_{group}"]


@pytest.mark.parametrize(
    ("decisions", "words"),
    [
        ({"dail": np.ones(8)}, "Did you mean 'dial'"),
        ({"dial": np.ones(3)}, "dial.*shape"),
        ({"dial": np.full(8, np.nan)}, "dial.*NaN"),
        (np.ones(8), "must be a dict"),
    ],
)
def test_an_allocator_s_wrong_answer_is_refused(decisions, words):
    class Wrong:
        def allocate(self, devices, seed):
            return Allocation(*load_allocator("local").allocate(devices, seed), decisions=decisions)

    with pytest.raises(InputError, match=words):
        rollout(scenario=DIALLED, allocator=Wrong(), episodes=1)


def test_what_a_pilot_leaves_open_is_the_allocator_s_to_answer():
    class OwnDialOnly(KnowingPilot):
        def steer(self, sky, seed):
            moves, decisions = super().steer(sky, seed)
            return Steering(moves, {"dial": decisions["dial"]})

    team = {"allocator": KnowingAllocator(), "pilot": OwnDialOnly()}
    (metrics,) = rollout(scenario=DIALLED, episodes=1, **team)
    assert metrics["missed_by_providers"] == metrics["missed_by_swarms"] == 0


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (Steering(np.zeros((2, 3)), {"dail": np.ones(2)}), "steering: .*Did you mean 'dial'"),
        (np.zeros((2, 5)), "three numbers for each swarm"),
    ],
)
def test_a_pilot_s_wrong_answer_is_refused(answer, words):
    class Wrong:
        def steer(self, sky, seed):
            return answer

    with pytest.raises(InputError, match=words):
        rollout(scenario=DIALLED, pilot=Wrong(), episodes=1)


class TestServersAsAgents:
    def test_only_those_with_seats_are_agents_and_they_share_the_allocator_s_role(self):
        env = JointEnv(DIALLED, site_seats=(1, 0, 1, 1))
        assert env.groups["servers"] == ["es_0", "es_2", "es_3"]
        assert env.roles["allocator"] == env.groups["users"] + env.groups["servers"]

    def test_there_are_none_without_providers_decisions(self):
        assert "servers" not in JointEnv(BRIEF_FLIGHT, extensions=[Dials(["users"])]).groups

    def test_they_get_the_team_s_reward(self):
        envs = {reward: JointEnv(DIALLED, reward=reward) for reward in ("own", "team")}
        rewards = {}
        for reward, env in envs.items():
            env.reset(seed=0)
            rewards[reward] = env.step(env.consult("nearest", "chase"))[1]
        assert rewards["own"]["es_1"] == approx(rewards["team"]["hu_0"])

    @pytest.mark.parametrize("given", [{"allocator": "least-cost"}, {"pilot": "chase"}])
    def test_a_method_plays_in_place_of_a_kind(self, given):
        methods = {"allocator": "least-cost", "pilot": "chase"}
        consulted = {role: name for role, name in methods.items() if role not in given}
        env = JointEnv(BRIEF_FLIGHT, split="test", **given)
        assert list(env.groups) == (["swarms"] if "allocator" in given else ["users"])
        (rolled,) = rollout(scenario=BRIEF_FLIGHT, episodes=1, **methods)
        assert last_metrics(env, lambda _: env.consult(**consulted))["cost"] == approx(
            rolled["cost"]
        )

    def test_some_agent_must_be_left(self):
        with pytest.raises(InputError, match="no agent is left"):
            JointEnv(BRIEF_FLIGHT, allocator="nearest", pilot="chase")


class TestAdapters:
    @staticmethod
    def trained_on(env):
        return PPO(
            "MlpPolicy", env, n_steps=16, batch_size=16, seed=0, policy_kwargs={"net_arch": [8]}
        )

    @pytest.mark.parametrize("kind", [ResourcesEnv, FlightEnv])
    def test_a_shared_policy_scores_as_in_its_environment(self, kind):
        is_pilot = kind is FlightEnv
        model = self.trained_on(
            (FlightVecEnv if is_pilot else ResourcesVecEnv)(1, scenario=DIALLED)
        )
        model.policy.action_net.weight.data *= 100  # Else it would hardly look at what it sees.

        def act(observations):
            actions, _ = model.predict(np.array(list(observations.values())), deterministic=True)
            return dict(zip(observations, actions, strict=True))

        played = last_metrics(kind(DIALLED, split="test"), act)
        method = (
            {"pilot": fusion_envs.as_pilot(model)}
            if is_pilot
            else {"allocator": fusion_envs.as_allocator(model)}
        )
        (rolled,) = rollout(scenario=DIALLED, episodes=1, **method)
        assert played == approx({name: rolled[name] for name in played}, rel=1e-4)

    def test_a_central_policy_of_three_kinds_scores_as_in_its_environment(self):
        env = Central(JointEnv(DIALLED, split="test"))
        model = self.trained_on(env)
        model.policy.action_net.weight.data *= 100
        observation, _ = env.reset(seed=0)
        for _ in range(DIALLED.episode_steps):
            observation, *_, info = env.step(model.predict(observation, deterministic=True)[0])
        methods = {
            "allocator": fusion_envs.as_allocator(model),
            "pilot": fusion_envs.as_pilot(model),
        }
        (rolled,) = rollout(scenario=DIALLED, episodes=1, **methods)
        assert info["metrics"] == approx({name: rolled[name] for name in info["metrics"]}, rel=1e-4)

    def test_a_policy_from_the_plain_game_plays_with_extensions(self):
        allocator = fusion_envs.as_allocator(
            self.trained_on(ResourcesVecEnv(1, scenario=BRIEF_FLIGHT))
        )
        (plain,) = rollout(scenario=BRIEF_FLIGHT, allocator=allocator, episodes=1)
        (dialled,) = rollout(scenario=DIALLED, allocator=allocator, episodes=1)
        assert dialled["energy"] == plain["energy"]

    def test_a_policy_is_refused_where_its_features_are_missing(self):
        allocator = fusion_envs.as_allocator(self.trained_on(ResourcesVecEnv(1, scenario=DIALLED)))
        with pytest.raises(InputError, match="trained with the feature about"):
            rollout(scenario=BRIEF_FLIGHT, allocator=allocator, episodes=1)
