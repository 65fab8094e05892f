"""A policy from any trainer scores in a rollout what it scores in the environment."""

import numpy as np
import pytest
import torch
from pytest import approx
from stable_baselines3 import DQN, PPO
from stable_baselines3.common.evaluation import evaluate_policy

from fusion_agents import OnlineVecEnv, ResourcesEvalEnv, ResourcesVecEnv
from fusion_envs import InputError, ResourcesBatch, as_allocator, rollout
from helpers.resources_worlds import SMALL
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

WEIGHTS = np.random.default_rng(0).normal(size=(99, 189))


def cost_in_rollout(allocator, scenario=SMALL):
    return rollout(allocator=allocator, scenario=scenario, split="train", episodes=1)[0]["cost"]


def cost_in_environment(policy, actions, scenario=SMALL):
    """`policy` takes the rows and the masks of one episode."""
    batch = ResourcesBatch(1, scenario, actions=actions)
    rows, info = batch.reset(seed=0)
    for _ in range(batch.episode_steps):
        masks = info["action_mask" if actions == "discrete" else "provider_mask"]
        answer = policy(rows[0], masks[0].astype(bool))
        if actions == "hybrid":
            answer = {key: array[None] for key, array in answer.items()}
        else:
            answer = answer[None]
        rows, _, _, _, info = batch.step(answer)
    return info["metrics"]["cost"].item()


def best_open(scores, masks):
    return np.where(masks, scores, -np.inf).argmax(axis=1)


def box_function(rows, masks):
    return np.tanh(rows @ WEIGHTS[:, :10] / 5)


def hybrid_function(rows, masks):
    levels = 0.6 + 0.4 * np.tanh(rows @ WEIGHTS[:, 7:10])
    return {"provider": best_open(rows @ WEIGHTS[:, :7], masks), "levels": levels}


def discrete_function(rows, masks):
    return best_open(rows @ WEIGHTS, masks)


@pytest.mark.parametrize(
    ("actions", "function"),
    [("box", box_function), ("hybrid", hybrid_function), ("discrete", discrete_function)],
)
def test_a_function_is_an_allocator(actions, function):
    expected = cost_in_environment(function, actions)
    assert cost_in_rollout(as_allocator(function, actions)) == approx(expected, rel=1e-6)


@pytest.mark.parametrize(("actions", "outputs"), [("box", 10), ("discrete", 189)])
def test_a_torch_module_is_an_allocator(actions, outputs):
    torch.manual_seed(0)
    module = torch.nn.Linear(99, outputs)

    def policy(rows, masks):
        numbers = module(torch.as_tensor(rows)).detach().numpy()
        return numbers if actions == "box" else best_open(numbers, masks)

    assert cost_in_rollout(as_allocator(module, actions)) == cost_in_environment(policy, actions)


def trained_ppo():
    env = ResourcesVecEnv(2, scenario=SMALL)
    return PPO("MlpPolicy", env, n_steps=32, batch_size=256, n_epochs=1, seed=0).learn(1)


def trained_dqn():
    env = ResourcesVecEnv(2, scenario=SMALL, actions="discrete")
    return DQN("MlpPolicy", env, buffer_size=1000, seed=0).learn(512)


def predictions_of(model):
    return lambda rows, masks: model.predict(rows, deterministic=True)[0]


@pytest.mark.slow
@pytest.mark.parametrize(("actions", "train"), [("box", trained_ppo), ("discrete", trained_dqn)])
def test_an_sb3_model_trains_on_the_vec_env_and_is_then_an_allocator(actions, train):
    model = train()
    expected = cost_in_environment(predictions_of(model), actions)
    assert cost_in_rollout(as_allocator(model)) == expected


@pytest.mark.parametrize("actions", ["box", "discrete"])
def test_an_sb3_model_gets_the_mask_and_the_graph_that_it_trained_with(actions):
    arguments = {"scenario": SMALL, "actions": actions, "mask_in_observation": True, "graph": True}
    env = ResourcesVecEnv(1, **arguments)
    model = PPO("MultiInputPolicy", env, seed=0)
    env.seed(0)
    observations = env.reset()
    for _ in range(env.episode_steps):
        observations, _, _, infos = env.step(model.predict(observations, deterministic=True)[0])
    assert cost_in_rollout(as_allocator(model)) == infos[0]["metrics"]["cost"]


def test_a_model_with_other_decisions_asks_for_the_scenario_that_it_trained_on():
    model = PPO("MlpPolicy", ResourcesVecEnv(scenario=SMALL, decisions=["share"]))
    with pytest.raises(InputError, match="Pass the scenario that it was trained on"):
        cost_in_rollout(as_allocator(model))


def test_a_policy_leaves_at_1_what_it_was_not_trained_to_decide():
    def policy(rows, masks):
        return np.tanh(rows @ WEIGHTS[:, :8])

    trained_on = SMALL.replace(decisions=["power"])
    expected = cost_in_environment(policy, "box", trained_on)
    assert cost_in_rollout(as_allocator(policy, trained_on=trained_on)) == expected


def test_an_sb3_evaluation_counts_the_whole_episodes_of_a_rollout():
    env = ResourcesEvalEnv(2, scenario=SMALL, reward="team")
    model = PPO("MlpPolicy", ResourcesVecEnv(scenario=SMALL), seed=0)
    returns, _ = evaluate_policy(model, env, 2, return_episode_rewards=True, warn=False)
    episodes = rollout(
        allocator=as_allocator(model), scenario=SMALL, split="validation", episodes=2
    )
    expected = [metrics["welfare"] / 100 / SMALL.users for metrics in episodes]
    assert returns == approx(expected, rel=1e-4)


def test_the_vec_env_consults_an_allocator_for_each_row():
    env = ResourcesVecEnv(2, scenario=SMALL)
    env.seed(0)
    env.reset()
    for _ in range(env.episode_steps):
        *_, infos = env.step(np.array(env.env_method("consult", "fastest")))
    assert infos[0]["metrics"]["cost"] == cost_in_rollout("fastest")


def test_the_vec_env_has_a_discrete_mask_for_each_row():
    env = ResourcesVecEnv(2, scenario=SMALL, actions="discrete")
    env.seed(0)
    env.reset()
    _, info = ResourcesBatch(2, SMALL, actions="discrete").reset(seed=0)
    np.testing.assert_array_equal(env.action_masks(), np.concatenate(info["action_mask"]))


def test_the_vec_env_refuses_hybrid_actions():
    with pytest.raises(InputError, match="SB3 has no hybrid actions"):
        ResourcesVecEnv(actions="hybrid")


def test_a_model_of_another_stage_is_refused():
    with pytest.raises(InputError, match="reads 60 features, but the resources stage has 99"):
        as_allocator(PPO("MlpPolicy", OnlineVecEnv(scenario="tiny")))


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        (lambda rows, masks: np.full((len(rows), 10), np.nan), "holds NaN"),
        (lambda rows, masks: np.zeros(len(rows), int), r"shape \(8, 10\), not \(8,\)"),
        (torch.nn.Linear(99, 189), r"shape \(8, 10\), not \(8, 189\)"),
        (torch.nn.Linear(60, 10), "cannot read observations"),
    ],
)
def test_a_policy_that_gives_no_box_actions_is_refused(policy, cause):
    with pytest.raises(InputError, match=cause):
        cost_in_rollout(as_allocator(policy))
