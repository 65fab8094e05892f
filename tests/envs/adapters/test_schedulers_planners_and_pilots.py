"""A policy from any trainer plays as it does in its environment, or is told what differs."""

import warnings

import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from pytest import approx
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from fusion_agents import FlightVecEnv, OnlineVecEnv
from fusion_envs import (
    FlightBatch,
    InputError,
    OfflineEnv,
    OnlineBatch,
    as_pilot,
    as_planner,
    as_scheduler,
    load_scenario,
    rollout,
)

QUEUED = load_scenario("tiny", step_seconds=10, slots=2)
FLYING = load_scenario("tiny", flight=True, step_seconds=20, slots=3, map_side=400)
SMALL = {"seed": 0, "policy_kwargs": {"net_arch": [8]}}


def welfare_in(env, model):
    """Of the first episode, as SB3's own loop plays it."""
    env.seed(0)
    observations, state = env.reset(), None
    for _ in range(env.episode_steps):
        masks = {"action_masks": env.action_masks()} if isinstance(model, MaskablePPO) else {}
        actions, state = model.predict(observations, state, deterministic=True, **masks)
        observations, _, _, infos = env.step(actions)
    return infos[0]["metrics"]["welfare"]


@pytest.mark.parametrize(
    ("algorithm", "policy", "options"),
    [
        (MaskablePPO, "MlpPolicy", {"scenario": "tiny"}),
        (DQN, "MlpPolicy", {"scenario": QUEUED}),
        (RecurrentPPO, "MlpLstmPolicy", {"scenario": "tiny"}),
        (PPO, "MultiInputPolicy", {"scenario": QUEUED, "graph": True, "mask_in_observation": True}),
    ],
)
def test_an_sb3_scheduler_plays_as_it_trained_and_plays_the_other_game_too(
    algorithm, policy, options
):
    env = OnlineVecEnv(split="test", **options)
    model = algorithm(policy, env, **SMALL, **{"buffer_size": 9} if algorithm is DQN else {})
    scheduler = as_scheduler(model)
    rollout(
        scheduler=scheduler,
        scenario="tiny" if options["scenario"] is QUEUED else QUEUED,
        episodes=1,
    )
    (played,) = rollout(scheduler=scheduler, scenario=options["scenario"], episodes=1)
    assert played["welfare"] == approx(welfare_in(env, model))
    assert played["served_ratio"] > 0


@pytest.mark.slow
@pytest.mark.parametrize(("algorithm", "actions"), [(PPO, "velocity"), (MaskablePPO, "waypoint")])
def test_an_sb3_pilot_plays_as_it_trained(algorithm, actions):
    env = FlightVecEnv(scenario=FLYING, split="test", actions=actions, view=(4, 1))
    model = algorithm("MlpPolicy", env, **SMALL)
    (played,) = rollout(pilot=as_pilot(model, view=(4, 1)), scenario=FLYING, episodes=1)
    assert played["welfare"] == approx(welfare_in(env, model))
    assert played["uav_energy"] > 0
    with pytest.raises(InputError, match=r"reads 107 features, but the view .* has 207"):
        as_pilot(model)
    with pytest.raises(InputError, match="reads 107 features, but the online stage"):
        as_scheduler(model)


def test_an_sb3_planner_plays_as_it_trained_and_says_what_differs_elsewhere():
    env = OfflineEnv(split="test")
    model = MaskablePPO("MultiInputPolicy", env, **SMALL)
    observation, info = env.reset(seed=0)
    while "metrics" not in info:
        action, _ = model.predict(observation, action_masks=env.action_masks(), deterministic=True)
        observation, _, _, _, info = env.step(action)
    assert rollout(as_planner(model), episodes=1)[0]["gain"] == approx(info["metrics"]["gain"])
    assert rollout(as_planner(model), episodes=1, rounds=2, recharge_rounds=1)[0]["contracts"] > 0
    with pytest.raises(InputError, match=r"requests is \(40, 14\), not \(12, 14\)"):
        rollout(as_planner(model), scenario="city", episodes=1)
    with pytest.raises(InputError, match="trained on another stage"):
        as_scheduler(model)


@pytest.mark.parametrize("width", [60, 97])
def test_a_module_takes_its_best_open_action_and_a_function_gets_the_features_of_its_scenario(
    width,
):
    torch.manual_seed(0)
    module, scenario = torch.nn.Linear(width, 7), QUEUED if width == 97 else "tiny"

    def function(rows, masks):
        return np.where(masks, module(torch.tensor(rows)).detach(), -np.inf).argmax(axis=-1)

    batch = OnlineBatch(1, scenario, split="test")
    rows, info = batch.reset(seed=0)
    while "metrics" not in info:
        rows, _, _, _, info = batch.step(function(rows, info["action_mask"]))
    for scheduler in (
        as_scheduler(module),
        as_scheduler(function, QUEUED if width == 97 else None),
    ):
        (played,) = rollout(scheduler=scheduler, scenario=scenario, episodes=1)
        assert played["welfare"] == approx(info["metrics"]["welfare"][0])
        assert rollout(scheduler=scheduler, scenario="day", rounds=1, episodes=1)


@pytest.mark.parametrize("actions", ["velocity", "waypoint"])
def test_a_module_steers_by_velocities_or_waypoints(actions):
    torch.manual_seed(3)
    module = torch.nn.Linear(207, 3 if actions == "velocity" else 9)
    module.bias.data[2] -= 3  # So that the velocities do not say "home".
    batch = FlightBatch(1, FLYING, split="test", actions=actions)
    rows, info = batch.reset(seed=0)
    while "metrics" not in info:
        answer = module(torch.tensor(rows)).detach().numpy()
        if actions == "waypoint":
            answer = np.where(info["action_mask"], answer, -np.inf).argmax(axis=-1)
        rows, _, _, _, info = batch.step(answer)
    (played,) = rollout(pilot=as_pilot(module), scenario=FLYING, episodes=1)
    assert played["uav_energy"] == approx(info["metrics"]["uav_energy"][0])
    assert played["uav_energy"]


def test_a_function_plans_and_a_path_is_no_policy():
    def last_open(observations, masks):
        assert observations["requests"].shape == (1, 3, 14)
        return masks.shape[1] - 1 - masks[:, ::-1].argmax(axis=1)

    assert rollout(as_planner(last_open), scenario="tiny", episodes=1)[0]["contracts"] > 0
    with pytest.raises(InputError, match="Load a saved model yourself"):
        as_scheduler("model.zip")


class EveryOtherStep:
    def start_episode(self):
        self.steps = 0

    def __call__(self, rows, masks):
        self.steps += 1
        return masks[:, 1] * (self.steps % 2)


def test_a_policy_with_a_memory_does_not_share_it_with_the_run_that_gain_compares_with():
    scheduler = as_scheduler(EveryOtherStep())
    (played,) = rollout(scheduler=scheduler, pilot="grounded", scenario=FLYING, episodes=1)
    assert played["gain"] == 0
    assert played["served_ratio"] > 0


def test_a_module_keeps_its_mode_and_its_faults_are_named():
    module = torch.nn.Linear(60, 7)
    rollout(scheduler=as_scheduler(module), scenario="tiny", episodes=1)
    assert module.training
    module.weight.data[0] = torch.nan
    for faulty, cause in ((module, "NaN"), (torch.nn.Linear(50, 7), r"observations of \(10, 60\)")):
        with pytest.raises(InputError, match=cause):
            rollout(scheduler=as_scheduler(faulty), scenario="tiny", episodes=1)
    with pytest.raises(InputError, match="Pass `actions`"):
        as_pilot(torch.nn.Linear(81, 3), view=(2, 3))


def stage_of(role):
    """Its adapter, its scenario, and an SB3 environment of its test episodes."""
    if role == "scheduler":
        return as_scheduler, "tiny", OnlineVecEnv(scenario="tiny", split="test")
    if role == "pilot":
        return as_pilot, FLYING, FlightVecEnv(scenario=FLYING, split="test", actions="waypoint")
    return as_planner, "tiny", DummyVecEnv([lambda: OfflineEnv("tiny", split="test")])


def briefly_trained(algorithm, env):
    policy = "MlpPolicy" if env.observation_space.shape else "MultiInputPolicy"
    options = {"buffer_size": 999} if algorithm is DQN else {"n_steps": 16, "batch_size": 16}
    return algorithm(policy, env, **SMALL, **options).learn(32)


def saved_and_loaded(model, folder, env=None):
    model.save(folder / "model.zip")
    return type(model).load(folder / "model.zip", env)


def first_welfare(env, model):
    env.seed(0)
    observations, infos = env.reset(), [{}]
    while "metrics" not in infos[0]:
        masks = np.array(env.env_method("action_masks"))
        actions, _ = model.predict(observations, deterministic=True, action_masks=masks)
        observations, _, _, infos = env.step(actions)
    return infos[0]["metrics"]["welfare"]


@pytest.mark.parametrize("role", ["scheduler", "planner", "pilot"])
def test_a_model_gets_the_normalised_observations_that_it_trained_on(role, tmp_path):
    adapt, scenario, raw = stage_of(role)
    keys = ["forecast", "requests", "ap", "fleet"] if role == "planner" else None
    env = VecNormalize(raw, norm_obs_keys=keys)
    model = briefly_trained(MaskablePPO, env)
    env.training = False
    expected = first_welfare(env, model)
    assert expected != approx(first_welfare(raw, model))

    def welfare(method):
        return rollout(**{role: method}, scenario=scenario, episodes=1)[0]["welfare"]

    env.training = True  # Scoring must leave the statistics alone all the same.
    assert welfare(adapt(model)) == approx(expected)
    env.save(tmp_path / "statistics.pkl")
    statistics = VecNormalize.load(tmp_path / "statistics.pkl", raw)
    loaded = saved_and_loaded(model, tmp_path)
    assert welfare(adapt(loaded, vec_normalize=statistics)) == approx(expected)
    assert welfare(adapt(loaded, vec_normalize=False)) == approx(first_welfare(raw, model))
    with pytest.raises(InputError, match="trained on normalised observations"):
        adapt(loaded)


@pytest.mark.parametrize("algorithm", [PPO, DQN])
def test_a_loaded_model_is_refused_only_if_its_observations_were_normalised(algorithm, tmp_path):
    raw = OnlineVecEnv(scenario="tiny")
    for env in (raw, VecNormalize(raw, norm_obs=False)):
        loaded = saved_and_loaded(briefly_trained(algorithm, env), tmp_path)
        with warnings.catch_warnings(action="error"):
            as_scheduler(loaded)
    model = briefly_trained(algorithm, VecNormalize(raw))
    with pytest.raises(InputError, match="trained on normalised observations"):
        as_scheduler(saved_and_loaded(model, tmp_path))
    with pytest.raises(InputError, match="VecNormalize is new"):
        as_scheduler(saved_and_loaded(model, tmp_path, VecNormalize(raw)))


def test_a_model_that_is_loaded_with_a_bare_environment_does_not_pass_in_silence(tmp_path):
    raw = OnlineVecEnv(scenario="tiny")
    with pytest.raises(InputError, match="trained on normalised observations"):
        as_scheduler(saved_and_loaded(briefly_trained(PPO, VecNormalize(raw)), tmp_path, raw))
    with pytest.warns(UserWarning, match="does not show whether"):
        as_scheduler(saved_and_loaded(briefly_trained(DQN, VecNormalize(raw)), tmp_path, raw))


def test_statistics_that_do_not_fit_are_refused():
    model = PPO("MlpPolicy", OnlineVecEnv(scenario="tiny"), **SMALL)
    with pytest.raises(InputError, match="Load saved statistics yourself"):
        as_scheduler(model, vec_normalize="statistics.pkl")
    scheduler = as_scheduler(model, vec_normalize=VecNormalize(OnlineVecEnv(scenario=QUEUED)))
    with pytest.raises(InputError, match="statistics of other observations"):
        rollout(scheduler=scheduler, scenario="tiny", episodes=1)


@pytest.mark.parametrize("space", ["observation_space", "action_space"])
def test_a_model_that_trained_behind_a_scaling_wrapper_gets_a_warning(space):
    env = FlightVecEnv(scenario=FLYING)
    setattr(env, space, Box(0, 1, getattr(env, space).shape))
    with pytest.warns(UserWarning, match="other bounds than the environment's"):
        as_pilot(PPO("MlpPolicy", env, **SMALL))
