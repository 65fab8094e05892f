import copy
import multiprocessing
import pickle
import subprocess
import sys
import warnings
from functools import partial

import gymnasium
import numpy as np
import pettingzoo
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.test import state_test as check_state
from pettingzoo.utils import parallel_to_aec
from pytest import approx

from fusion_envs import (
    InputError,
    OfflineEnv,
    OnlineBatch,
    OnlineEnv,
    Schedule,
    load_scenario,
    rollout,
)
from helpers.support import SCENARIOS, daily_loads, finish

make_online = OnlineEnv
if hasattr(pettingzoo, "make"):  # From 1.27 on.
    make_online = partial(pettingzoo.make, "parallel", "fusion/Online-v0")
make_offline = partial(gymnasium.make, "fusion/Offline-v0")
EMPTY = {
    "no AP": {"agent_pairs": 0},
    "no request": {"server_seats": 50},
    "no HU": {"human_users": 0},
    "no MU": {"machine_users": 0},
    "one ES": {"edge_servers": 1},
    "one user": {"human_users": 0, "machine_users": 1},
    "absent tasks": {"arrival": 0.5},
    "queues": {
        "step_seconds": 20,
        "user_speed": 1,
        "server_speed": 1e10,
        "rician_k": 0,
        "min_snr_db": -5,
    },
}
VARIANTS = SCENARIOS + [load_scenario("tiny", **changes) for changes in EMPTY.values()]


def episode(env, seed):
    return finish(env, env.reset(seed=seed))


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scenario", [*VARIANTS, "queues"], ids=[*SCENARIOS, *EMPTY, "all queues"])
def test_the_libraries_own_checks_pass_without_a_warning(scenario):
    check_env(make_offline(scenario=scenario).unwrapped, skip_render_check=True)
    parallel_api_test(make_online(scenario=scenario))
    parallel_seed_test(partial(make_online, scenario=scenario))
    check_state(parallel_to_aec(make_online(scenario=scenario)), make_online(scenario=scenario))


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_sb3_accepts_the_offline_environment(scenario):
    from stable_baselines3.common.env_checker import check_env as sb3_check

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*unconventional shape")
        warnings.filterwarnings("error", ".*(dtype|bounds|reward)")
        sb3_check(make_offline(scenario=scenario))


@pytest.mark.parametrize("make", [make_online, make_offline])
def test_a_seed_repeats_its_episodes_and_another_differs(make):
    one, two = make(), make()
    assert data_equivalence(episode(one, 3), episode(two, 3), exact=True)
    following = episode(one, None)
    assert data_equivalence(following, episode(two, None), exact=True)
    for other in (following, episode(two, 4), episode(make(split="test"), 3)):
        assert not data_equivalence(episode(one, 3)[0], other[0])


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_observations_stay_within_their_spaces(scenario):
    online, offline = make_online(scenario=scenario), make_offline(scenario=scenario)
    assert all(offline.observation_space.contains(step[0]) for step in episode(offline, 0))
    space = online.observation_space("hu_0")
    assert space.shape == (60,)
    assert all(space.contains(step[0]["mu_1"]) for step in episode(online, 0))


def test_tasks_do_not_depend_on_the_policy():
    scenario = load_scenario(rounds=2)
    one, two = (
        OnlineEnv(scenario, planner="none"),
        OnlineEnv(scenario, planner="random", forecaster="seasonal"),
    )
    one.reset(seed=1), two.reset(seed=1)
    while one.agents:
        assert (one.slot.tasks == two.slot.tasks).all()
        one.step(one.consult("local")), two.step(two.consult("pg-brd"))


@pytest.mark.parametrize("reward", ["welfare", "planned"])
@pytest.mark.parametrize(
    "planner", ["off-aic2", "none", "random", "uniform", "posted-price", "eaco-static"]
)
def test_a_planner_scores_the_same_through_the_offline_actions(planner, reward):
    scenario = load_scenario(rounds=2)
    env = OfflineEnv(scenario, split="test", reward=reward)
    for n, direct in enumerate(rollout(planner, scenario=scenario, episodes=2, seed=5)):
        env.reset(seed=None if n else 5)
        steps = [env.step(action) for _ in range(2) for action in env.consult(planner)]
        assert [step[2] for step in steps] == [False] * (len(steps) - 1) + [True]
        assert not any(step[4]["masked_action"] for step in steps)
        assert {**steps[-1][4]["metrics"], "unconverged": 0} == approx(direct)
        total = direct["gain" if reward == "welfare" else "planned_welfare"]
        assert 1000 * sum(step[1] for step in steps) == approx(total)


def test_gain_is_welfare_less_that_without_contracts():
    for aided, unaided in zip(rollout(episodes=3), rollout("none", episodes=3), strict=True):
        assert aided["gain"] == approx(aided["welfare"] - unaided["welfare"])


@pytest.mark.parametrize("scheduler", ["pg-brd", "local", "random", "uniform", "greedy", "swap"])
def test_a_scheduler_scores_the_same_through_the_online_actions(scheduler):
    scenario = load_scenario(rounds=2)
    env, total = OnlineEnv(scenario, split="test", reward="team"), 0.0
    env.reset(seed=5)
    while env.agents:
        _, rewards, _, _, infos = env.step(env.consult(scheduler))
        total += 100 * sum(rewards.values())
    metrics, direct = (
        infos["hu_0"]["metrics"],
        rollout(scheduler=scheduler, scenario=scenario, seed=5)[0],
    )
    assert metrics == {name: direct[name] for name in metrics}
    assert total == approx(metrics["welfare"] + metrics["fleet_cost"], rel=1e-6)


@pytest.mark.parametrize("forecaster", ["pro-lnn", "linear", "seasonal", "persistence", "oracle"])
def test_only_the_oracle_sees_a_change_to_the_future(forecaster):
    scenario, loads = load_scenario(max_offset=0), daily_loads()
    env = OfflineEnv(scenario, loads, "test", forecaster)
    before = episode(env, 2)
    loads[env._game.episode._rows[0] :] = daily_loads(seed=9)[env._game.episode._rows[0] :]
    after = episode(OfflineEnv(scenario, loads, "test", forecaster), 2)
    same = data_equivalence([step[0] for step in before], [step[0] for step in after], exact=True)
    assert same == (forecaster != "oracle")
    assert before[-1][4]["metrics"] != after[-1][4]["metrics"]


def test_a_masked_action_ends_the_route_and_is_flagged():
    env = OfflineEnv()
    observation, _ = env.reset(seed=0)
    after, reward, _, _, info = env.step(np.flatnonzero(observation["action_mask"] == 0)[0])
    assert info["masked_action"]
    assert reward == 0
    assert (after["ap"] == after["fleet"][1]).all()


def test_the_batch_plays_the_single_environments_episodes():
    scenario = load_scenario("tiny", rounds=2)
    batch, singles = OnlineBatch(3, scenario), [OnlineEnv(scenario) for _ in range(3)]
    observations, info = batch.reset(seed=7)
    views = [env.reset(seed=7 + e) for e, env in enumerate(singles)]
    for step, actions in enumerate(np.random.default_rng(0).integers(7, size=(45, 3, 10)), start=1):
        for e, (seen, infos) in enumerate(views):
            assert np.array_equal(observations[e], list(seen.values()))
            assert np.array_equal(
                info["action_mask"][e], [own["action_mask"] for own in infos.values()]
            )
            assert np.array_equal(batch.state()[e], singles[e].state())
        observations, rewards, terminated, _, info = batch.step(actions)
        assert (terminated == (step % 20 == 0)).all()
        for e, env in enumerate(singles):
            seen, paid, _, _, infos = env.step(dict(zip(env.agents, actions[e], strict=True)))
            assert rewards[e].tolist() == list(paid.values())
            views[e] = (seen, infos) if env.agents else env.reset()
            if terminated.all():
                assert {k: v[e] for k, v in info["metrics"].items()} == infos["hu_0"]["metrics"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mode", "context"), [("sync", None), ("async", "fork"), ("async", "spawn")]
)
def test_the_native_vector_environment_equals_gymnasiums(mode, context):
    native = gymnasium.make_vec("fusion/Offline-v0", 2, scenario="tiny")
    other = gymnasium.make_vec(
        "fusion/Offline-v0", 2, mode, {"context": context} if context else {}, scenario="tiny"
    )
    assert type(native).__name__ == "OfflineVectorEnv"
    assert data_equivalence(native.reset(seed=3), other.reset(seed=3), exact=True)
    endings = 0
    for _ in range(20):
        actions = np.array([np.flatnonzero(mask)[-1] for mask in native.action_masks()])
        step = native.step(actions)
        expected = other.step(actions)
        assert data_equivalence(step[:4], expected[:4], exact=True)
        np.testing.assert_equal({key: step[4][key] for key in expected[4]}, expected[4])
        endings += step[2].sum()
    other.close()
    assert endings >= 4


@pytest.mark.slow
@pytest.mark.parametrize("make", [make_online, make_offline])
def test_copies_and_workers_go_on_from_mid_episode(make):
    env = make(scenario=load_scenario("tiny", rounds=2, **EMPTY["queues"]))
    env.reset(seed=1)
    env.step(0 if make is make_offline else env.consult("pg-brd"))
    endings = [finish(copy.deepcopy(env)), finish(pickle.loads(pickle.dumps(env)))]
    for method in ("fork", "spawn"):
        with multiprocessing.get_context(method).Pool(1) as pool:
            endings.append(pool.apply(finish, (env,)))
    expected = finish(env)
    assert all(data_equivalence(ending, expected, exact=True) for ending in endings)


def test_max_cycles_truncates():
    env = make_online(scenario="tiny", max_cycles=3)
    steps = episode(env, 0)
    assert len(steps) == 4
    assert all(steps[-1][3].values())
    assert not any(steps[-1][2].values())


@pytest.mark.parametrize(
    ("make", "arguments", "message"),
    [
        (make_offline, {"scenario": "defualt"}, "Did you mean 'default'.*city, day, default"),
        (make_offline, {"scheduler": "pgbrd"}, "Did you mean 'pg-brd'.*greedy"),
        (make_offline, {"reward": "own"}, "Valid: planned, welfare"),
        (make_offline, {"forecaster": "arima"}, "Valid: linear, lstm"),
        (make_offline, {"scenario": load_scenario(slots=12)}, "10 slots ahead, and 12 are needed"),
        (make_online, {"planner": "pg-brd"}, "Unknown planner.*off-aic2"),
        (make_online, {"planner": object()}, "no method plan"),
        (make_online, {"planner": "nowhere:Planner"}, "Cannot import"),
        (make_online, {"split": "dev"}, "test, train, validation"),
        (make_online, {"render_mode": "ansi"}, "human, rgb_array"),
        (make_online, {"trace": np.ones((50, 2))}, r"50 rows, and 118 would do"),
    ],
)
def test_a_wrong_argument_is_told_what_is_valid(make, arguments, message):
    with pytest.raises(InputError, match=message):
        make(**arguments)


@pytest.mark.parametrize("action", [-1, 7000, 1.5, "1", None, [1, 2]])
def test_a_wrong_action_is_refused_and_changes_nothing(action):
    online, offline = OnlineEnv("tiny"), OfflineEnv("tiny")
    online.reset(seed=0), offline.reset(seed=0)
    with pytest.raises(InputError, match=r"0 \(end the route\) to 30"):
        offline.step(action)
    with pytest.raises(InputError, match=r"for 'mu_2'.*0 \(local\) to 6"):
        online.step({**online.consult("local"), "mu_2": action})
    assert data_equivalence(finish(online)[1:], episode(online, 0)[1:])


def test_missing_agents_and_steps_outside_an_episode_are_refused():
    env = OnlineEnv("tiny")
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step({})
    env.reset()
    with pytest.raises(InputError, match="No action for 'hu_1'"):
        env.step({"hu_0": 0})
    with pytest.raises(InputError, match="Unknown agent 'uav_0'"):
        env.step({**env.consult("local"), "uav_0": 0})


def test_a_scheduler_cannot_alter_its_problem():
    class Cheat:
        def schedule(self, slot, seed):
            slot.providers["seats"] = 99
            return Schedule(np.ones(len(slot.tasks), int))

    with pytest.raises(ValueError, match="read-only"):
        rollout(scheduler=Cheat(), episodes=1)


@pytest.mark.slow
def test_a_first_observation_needs_no_heavy_library():
    script = (
        "import sys, fusion_envs; fusion_envs.OfflineEnv().reset();"
        "fusion_envs.OnlineEnv().reset();"
        "print({'torch', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


EVERY_KIND = [OnlineEnv, OfflineEnv, OnlineBatch, partial(gymnasium.make_vec, "fusion/Offline-v0")]


@pytest.mark.parametrize("make", EVERY_KIND)
def test_options_and_a_new_scenario_are_never_silently_ignored(make):
    env = make(scenario="tiny")
    for options in ({"scenario": "large"}, {"human_users": 9}):
        with pytest.raises(InputError, match="make a new environment"):
            env.reset(options=options)
    with pytest.warns(UserWarning, match="ignores the options.*colour"):
        env.reset(options={"colour": "red"})
    with pytest.raises(AttributeError, match="scenario is fixed"):
        env.scenario = load_scenario("large")


def test_a_reset_mask_restarts_only_its_environments_as_gymnasiums_does():
    seen = []
    for mode in ("vector_entry_point", "sync"):
        envs = gymnasium.make_vec("fusion/Offline-v0", 3, mode, scenario="tiny")
        envs.reset(seed=3), envs.step(np.zeros(3, int))
        observations, _ = envs.reset(options={"reset_mask": np.array([False, True, False])})
        seen.append((observations, envs.step(np.zeros(3, int))[:4]))
    assert data_equivalence(*seen, exact=True)
    assert seen[0][1][2].tolist() == [True, False, True]


def test_a_plan_with_a_late_stop_is_not_given_as_actions():
    env = OfflineEnv("city")
    env.reset(seed=0)
    with pytest.raises(InputError, match="No action makes a late stop"):
        env.consult("no-st")
