"""The learners of the resources and the joint stage, and imitation in every stage that has it.

How much they learn is measured by `fusion reproduce resources` and `fusion reproduce joint`.
"""

import json

import numpy as np
import pytest
import torch
from pytest import approx
from safetensors.torch import load_file

from fusion_agents import load_policy, train
from fusion_agents.algorithms.catalogue import hyperparameters
from fusion_agents.networks.devices import DiscreteNetwork, HybridNetwork, Sight, others_at
from fusion_agents.networks.scorers import MASKED
from fusion_envs import (
    Allocation,
    FlightBatch,
    InputError,
    OnlineBatch,
    ResourcesBatch,
    Schedule,
    load_scenario,
    rollout,
)
from fusion_envs.model import DECISIONS, HOME
from helpers.support import learner_of

SMALL = load_scenario("resources", users=8, slots=1, slot_seconds=30)
JOINT = load_scenario("joint", users=8, agent_pairs=2, slots=1, slot_seconds=30)
BRIEF = {"steps": 2000, "envs": 2, "checkpoints": 1, "validation_episodes": 1, "batch_size": 160}
BRIEF_PPO = BRIEF | {"rollout_steps": 480}


def after_some_steps(batch):
    batch.reset(seed=0)
    for _ in range(6):
        observations, *_, info = batch.step(batch.consult("uniform"))
    return torch.tensor(observations).flatten(0, 1), info


@pytest.mark.slow
@pytest.mark.parametrize(
    ("algo", "decisions"),
    [("ppo", DECISIONS), ("ppo", []), ("dqn", ["share"]), ("maddpg", ["power", "frequency"])],
)
def test_a_run_folder_plays_as_its_best_checkpoint_did(algo, decisions, tmp_path):
    scenario = SMALL.replace(decisions=decisions)
    settings = BRIEF_PPO if algo == "ppo" else BRIEF
    curve = train("resources", algo, tmp_path, scenario=scenario, settings=settings)
    (played,) = rollout(allocator=tmp_path, scenario=scenario, split="validation", episodes=1)
    assert played["cost"] == min(point["cost"] for point in curve)


@pytest.mark.parametrize("decisions", [DECISIONS, ["power"], []])
def test_dqn_closes_the_actions_that_the_environment_does(decisions):
    batch = ResourcesBatch(2, SMALL, actions="discrete", decisions=decisions)
    observations, info = after_some_steps(batch)
    values = DiscreteNetwork(8, decisions)(observations)
    np.testing.assert_equal((values > MASKED / 2).numpy(), np.concatenate(info["action_mask"]))


def test_a_level_without_effect_does_not_change_an_actions_likelihood():
    settings = hyperparameters("resources", "ppo", BRIEF_PPO)
    policy = learner_of("resources", "ppo", settings, SMALL, actions="hybrid").model.policy
    observations, _ = after_some_steps(ResourcesBatch(2, SMALL))
    local = torch.tensor([0, 0.5, 0.5, 0.5]).repeat(len(observations), 1)
    other_share = torch.tensor([0, 0.9, 0.5, 0.5]).repeat(len(observations), 1)
    other_frequency = torch.tensor([0, 0.5, 0.5, 0.9]).repeat(len(observations), 1)
    _, chances, _ = policy.evaluate_actions(observations, local)
    assert torch.equal(policy.evaluate_actions(observations, other_share)[1], chances)
    assert not torch.equal(policy.evaluate_actions(observations, other_frequency)[1], chances)


def test_the_networks_choice_does_not_depend_on_the_order_of_the_providers():
    observations, _ = after_some_steps(ResourcesBatch(2, SMALL))
    links = Sight.of(observations).links[:, 1:]
    own = observations[:, : -links[0].numel()]
    reversed_links = torch.cat([own, links.flip(1).flatten(1)], 1)
    network = HybridNetwork(8, DECISIONS)
    logits, _ = network(Sight.of(observations))
    other_logits, _ = network(Sight.of(reversed_links))
    assert torch.allclose(other_logits[:, 1:].flip(1), logits[:, 1:], atol=1e-5)


def test_the_central_critic_counts_the_others_who_choose_each_provider():
    batch = ResourcesBatch(2, SMALL, arrival=1)
    observations, _ = after_some_steps(batch)
    numbers = batch.option_providers()
    others = others_at(Sight.of(observations), torch.tensor(numbers), torch.ones(16).long())
    counts = 2 * others[..., 0].expm1().view(numbers.shape)
    for e, j, action in np.argwhere(numbers >= 0):
        nearest_of_others = np.delete(numbers[e, :, 1], j)
        assert counts[e, j, action] == approx((nearest_of_others == numbers[e, j, action]).sum())


class SlowAndLocal:
    """No reward would teach this, as nearly every task is dropped."""

    def allocate(self, devices, seed):
        users = len(devices.tasks)
        return Allocation(np.zeros(users, int), np.ones(users), np.ones(users), np.full(users, 0.3))


class NeverOffloads:
    def schedule(self, slot, seed):
        return Schedule(np.zeros(len(slot.tasks), int))


class StaysHome:
    def steer(self, sky, seed):
        return np.tile(HOME, (len(sky.swarms), 1))


def pupil(stage, scenario, teacher, out):
    """The policy at the end of a run that does nothing but imitate."""
    settings = BRIEF_PPO | {"imitation_steps": 2000, "epochs": 8, "learning_rate": 0.02}
    train(stage, "ppo", out, scenario=scenario, settings=settings, imitate=teacher)
    policy = load_policy(out)
    prefix = "mlp_extractor.actor."
    last = load_file(out / "last.safetensors")
    policy.scorer.load_state_dict(
        {name.removeprefix(prefix): last[name] for name in last if name.startswith(prefix)}
    )
    return policy


@pytest.mark.slow
def test_a_pupil_takes_its_teachers_provider_and_frequency(tmp_path):
    allocator = pupil("resources", SMALL, SlowAndLocal(), tmp_path)
    batch = ResourcesBatch(1, SMALL, arrival=1)
    after_some_steps(batch)
    allocation = allocator.allocate(batch.devices(), 0)
    assert not allocation.provider.any()
    assert allocation.frequency == approx(0.3, abs=0.15)


@pytest.mark.slow
def test_an_online_pupil_takes_its_teachers_actions(tmp_path):
    scheduler = pupil("online", "tiny", NeverOffloads(), tmp_path)
    batch = OnlineBatch(1, "tiny")
    batch.reset(seed=0)
    assert not batch.consult(scheduler).any()


@pytest.mark.slow
def test_a_flying_pupil_takes_its_teachers_actions(tmp_path):
    scenario = load_scenario("tiny", flight=True, slots=20)
    pilot = pupil("flight", scenario, StaysHome(), tmp_path)
    batch = FlightBatch(1, scenario)
    batch.reset(seed=0)
    assert (batch.consult(pilot)[..., 2] > 0).all()


class Counting(SlowAndLocal):
    calls = 0

    def allocate(self, devices, seed):
        self.calls += 1
        return super().allocate(devices, seed)


@pytest.mark.slow
def test_the_teacher_is_asked_only_for_the_imitation_steps_and_is_never_imported(tmp_path):
    teacher = Counting()
    settings = BRIEF_PPO | {"imitation_steps": 960}
    train("resources", "ppo", tmp_path, scenario=SMALL, settings=settings, imitate=teacher)
    assert teacher.calls * SMALL.users == 960
    assert json.loads((tmp_path / "run.json").read_text())["settings"]["imitate"] == ["<Counting>"]
    with pytest.raises(InputError, match="began with the teacher <Counting>"):
        train("resources", "ppo", tmp_path, resume=True)


@pytest.mark.parametrize(
    ("stage", "algo", "teacher", "message"),
    [
        ("resources", "dqn", "least-cost", "Only PPO can imitate"),
        ("offline", "ppo", "off-aic2", "offline learner cannot imitate"),
        ("resources", "ppo", "pg-brd", "pg-brd is a scheduler"),
        ("resources", "ppo", ["least-cost", "fastest"], "only one allocator"),
        ("joint", "ppo", ["patrol", "chase"], "only one pilot"),
    ],
)
def test_a_teacher_that_does_not_fit_is_refused(stage, algo, teacher, message, tmp_path):
    with pytest.raises(InputError, match=message):
        train(stage, algo, tmp_path, imitate=teacher)
    assert not list(tmp_path.iterdir())


def test_the_swarms_imitate_for_their_share_unless_they_have_steps_of_their_own():
    changes = {"imitate": ["patrol"], "imitation_steps": 1000, "swarm_share": 0.25}
    shared = hyperparameters("joint", "ppo", changes)
    apart = shared.replace(swarm_imitation_steps=4000)
    assert shared.of_swarms().imitation_steps == 250
    assert apart.of_swarms().imitation_steps == 4000
    assert apart.of_users().imitation_steps == 750


@pytest.mark.slow
def test_a_joint_run_resumes_and_plays_both_roles(tmp_path):
    settings = BRIEF_PPO | {"swarm_envs": 2, "swarm_rollout_steps": 120}
    teachers = ["patrol", "least-cost"]
    train("joint", "ppo", tmp_path, scenario=JOINT, settings=settings, imitate=teachers)
    curve = train("joint", "ppo", tmp_path, settings={"steps": 4000}, resume=True)
    (played,) = rollout(
        allocator=tmp_path, pilot=tmp_path, scenario=JOINT, split="validation", episodes=1
    )
    assert curve[-1]["step"] >= 4000
    assert played["cost"] == min(point["cost"] for point in curve)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stage", "partner"), [("resources", {"pilot": "patrol"}), ("flight", {"allocator": "fastest"})]
)
def test_one_side_of_the_joint_scenario_learns_beside_a_rule(stage, partner, tmp_path):
    curve = train(stage, "ppo", tmp_path, scenario=JOINT, settings=BRIEF_PPO, **partner)
    learner = {"allocator" if stage == "resources" else "pilot": tmp_path}
    (played,) = rollout(**learner, **partner, scenario=JOINT, split="validation", episodes=1)
    assert played["cost"] == min(point["cost"] for point in curve)
