"""When hooks run, what they see, and that each episode has an extension of its own."""

import copy
import pickle

import numpy as np
import pytest
from pytest import approx

from fusion_envs import Extension, JointEnv, ResourcesBatch, ResourcesEnv, load_scenario, rollout
from fusion_envs.extensions.batteries import Batteries
from helpers.extending import BRIEF, BRIEF_FLIGHT, Echo, Empty, with_hook
from helpers.resources_worlds import (
    PAPER,
    RULES,
    Arrival,
    ScriptedWorkload,
    SteadyChannel,
    metrics_under,
    random_steps,
    sampled_actions,
)
from helpers.support import odd_on_purpose

pytestmark = odd_on_purpose

SCARCE = Batteries(capacity=4, harvest=0.2)


def without(metrics, *names):
    return {name: value for name, value in metrics.items() if name not in names}


@pytest.mark.parametrize("extension", [Empty(), Echo()], ids=["empty", "echo"])
class TestAnExtensionThatChangesNothing:
    @pytest.mark.parametrize("rule", RULES)
    def test_gives_exactly_a_rule_s_numbers(self, extension, rule):
        scenario = BRIEF.replace(rounds=2, outage=0.3)
        plain = rollout(scenario=scenario, allocator=rule, episodes=2)
        extended = scenario.replace(extensions=[extension])
        assert rollout(scenario=extended, allocator=rule, episodes=2) == plain

    @pytest.mark.parametrize("name", ["resources", "joint"])
    def test_gives_exactly_a_named_scenario_s_numbers(self, extension, name):
        extended = load_scenario(name, extensions=[extension])
        assert rollout(scenario=extended, episodes=1) == rollout(scenario=name, episodes=1)

    def test_gives_exactly_the_same_steps(self, extension):
        plain = random_steps(JointEnv(BRIEF_FLIGHT, details=True))
        extended = random_steps(JointEnv(BRIEF_FLIGHT, details=True, extensions=[extension]))
        np.testing.assert_equal(list(extended), list(plain))


def test_hooks_run_in_their_order_and_extensions_in_that_of_the_list():
    calls = []

    class Caller(Extension):
        def __init__(self, name):
            self.name = name

    for hook in ("start", "prepare", "act", "transmit", "finish"):
        setattr(Caller, hook, lambda self, step, hook=hook: calls.append((hook, self.name)))
    env = ResourcesEnv(BRIEF, extensions=[Caller("a"), Caller("b")])
    calls.clear()  # The environment has learnt its spaces from a trial.
    for _ in random_steps(env):
        pass
    hooks = ["start"] + ["prepare", "act", "transmit", "finish"] * BRIEF.episode_steps
    assert calls == [(hook, name) for hook in hooks for name in "ab"]


def test_a_later_extension_sees_what_an_earlier_one_wrote():
    seen = []
    first = with_hook("act", lambda step: setattr(step.users, "power", 0.25))
    second = with_hook("act", lambda step: seen.extend(step.users.power))
    rollout(scenario=BRIEF.replace(extensions=[first, second]), episodes=1)
    assert set(seen) == {0.25}


class TestRandomNumbers:
    def drawn(self, hook="act", seed=0, others=(), name="Mine"):
        numbers = []
        extension = with_hook(hook, lambda step: numbers.append(step.random.random()))
        type(extension).__name__ = type(extension).__qualname__ = name
        scenario = BRIEF.replace(extensions=[*others, extension])
        rollout(scenario=scenario, episodes=1, seed=seed)
        return numbers[-BRIEF.episode_steps :]

    def test_do_not_depend_on_other_extensions(self):
        assert self.drawn(others=[SCARCE]) == self.drawn()

    def test_differ_by_step_hook_episode_and_name(self):
        numbers = (
            self.drawn() + self.drawn("finish") + self.drawn(seed=1) + self.drawn(name="Other")
        )
        assert len(set(numbers)) == 4 * BRIEF.episode_steps


class TestEpisodesAreApart:
    def test_a_batch_of_five_plays_as_five_of_one(self):
        scenario = BRIEF.replace(extensions=[SCARCE])
        batch = ResourcesBatch(5, scenario, autoreset=False)
        batch.reset(seed=[10, 11, 12, 13, 14])
        for _ in range(scenario.episode_steps):
            observations, *_, info = batch.step(batch.consult("least-cost"))

        for e in range(5):
            alone = ResourcesBatch(1, scenario, autoreset=False)
            alone.reset(seed=10 + e)
            for _ in range(scenario.episode_steps):
                own_observations, *_, own_info = alone.step(alone.consult("least-cost"))
            np.testing.assert_array_equal(own_observations[0], observations[e])
            for name, values in info["metrics"].items():
                assert own_info["metrics"][name][0] == values[e]
        assert len(set(info["metrics"]["final_charge"])) == 5

    @pytest.mark.parametrize(
        "duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))]
    )
    def test_a_copy_in_mid_episode_plays_on_alike_and_alone(self, duplicate):
        env = JointEnv(BRIEF_FLIGHT, extensions=[SCARCE])
        env.reset(seed=4)
        for _ in range(5):
            env.step(env.consult("least-cost", "chase"))
        twin = duplicate(env)
        all_actions = [sampled_actions(env) for _ in range(BRIEF_FLIGHT.episode_steps - 5)]
        steps = [env.step(actions) for actions in all_actions]
        np.testing.assert_equal([twin.step(actions) for actions in all_actions], steps)

    def test_the_given_object_is_never_played(self):
        batteries = Batteries()
        rollout(scenario=BRIEF.replace(extensions=[batteries]), episodes=1)
        assert not hasattr(batteries, "charge")

    def test_state_from_init_starts_afresh_in_each_episode(self):
        class Counter(Extension):
            def __init__(self):
                self.seen = []

            def finish(self, step):
                self.seen.append(step.number)

            def metrics(self):
                return {"steps_seen": len(self.seen)}

        env = ResourcesEnv(BRIEF.replace(rounds=2), extensions=[Counter()])
        counts = [metrics_under(env, "local", seed)["steps_seen"] for seed in range(2)]
        assert counts == [2 * BRIEF.episode_steps] * 2

    def test_an_environment_agrees_with_a_rollout(self):
        scenario = BRIEF.replace(extensions=[SCARCE])
        (rolled,) = rollout(scenario=scenario, allocator="least-cost", episodes=1, seed=3)
        played = metrics_under(ResourcesEnv(scenario, split="test"), "least-cost", seed=3)
        assert played == approx(without(rolled, "gain", "unconverged"), rel=1e-9)


class TestGain:
    @pytest.mark.parametrize("rounds", [1, 2])
    def test_is_the_difference_to_swarms_that_stay_at_home(self, rounds):
        scenario = BRIEF_FLIGHT.replace(extensions=[SCARCE], rounds=rounds)
        (flown,) = rollout(scenario=scenario, pilot="chase", episodes=1)
        (grounded,) = rollout(scenario=scenario, pilot="grounded", episodes=1)
        assert flown["uav_energy"] > 0
        assert flown["gain"] == approx(flown["welfare"] - grounded["welfare"])

    def test_compares_with_swarms_that_no_hook_moves_or_charges(self):
        def take_off(step):
            step.swarms.home = False
            step.swarms.drain = 1
            step.swarms.cost += 5

        (grounded,) = rollout(scenario=BRIEF_FLIGHT, pilot="grounded", episodes=1)
        scenario = BRIEF_FLIGHT.replace(extensions=[with_hook("act", take_off)])
        (flown,) = rollout(scenario=scenario, pilot="grounded", episodes=1)
        assert flown["gain"] == approx(flown["welfare"] - grounded["welfare"])


class TestOnPaper:
    """One task of 2 Mbit and 4 Gcycles goes to ES 0: 1 s to send it, and 1 s to compute it."""

    def metrics(self, hook, function, closing_step=np.inf):
        env = ResourcesEnv(
            PAPER,
            actions="hybrid",
            workload=ScriptedWorkload([Arrival(0, megabits=2, gigacycles=4)]),
            channel=SteadyChannel(closing_step),
            extensions=[with_hook(hook, function)],
        )
        env.reset(seed=0)
        while env.agents:
            action = {"provider": 1, "levels": np.ones(3, np.float32)}
            *_, infos = env.step(dict.fromkeys(env.agents, action))
        return infos["hu_0"]["metrics"]

    @staticmethod
    def to_the_cloud(step, wait=0.7):
        step.tasks.remote_cycles[step.tasks.is_new] = 0
        step.tasks.wait[step.tasks.is_new] = wait

    def test_untouched(self):
        assert self.metrics("act", lambda step: None)["mean_delay"] == approx(2)

    @pytest.mark.parametrize("wait", [0, 0.7, 2.5])
    def test_a_cloud_ends_a_task_after_the_upload_and_the_wait(self, wait):
        metrics = self.metrics("act", lambda step: self.to_the_cloud(step, wait))
        assert metrics["mean_delay"] == approx(1 + wait)
        assert metrics["served_ratio"] == 1

    def test_a_part_for_the_cloud_is_computed_at_home_if_its_link_closes(self):
        def slowly_to_the_cloud(step):
            self.to_the_cloud(step)
            step.users.power = 1 / 3  # That is 1 Mbit/s.

        metrics = self.metrics("act", slowly_to_the_cloud, closing_step=1)
        assert metrics["mean_delay"] == approx(1 + 4)

    @pytest.mark.parametrize(("wait", "latency"), [(1, 4), (5.5, 5.5), (50, 8)])
    def test_a_local_task_waits_while_it_computes(self, wait, latency):
        def keep_local(step):
            tasks = step.tasks
            tasks.local_cycles += tasks.remote_cycles
            tasks.remote_cycles = 0
            tasks.bits = 0
            tasks.provider = -1
            tasks.wait += wait * tasks.is_new

        assert self.metrics("act", keep_local)["mean_delay"] == approx(latency)

    def test_twice_the_band_halves_the_upload(self):
        def widen(step):
            step.users.band *= 2

        assert self.metrics("transmit", widen)["mean_delay"] == approx(0.5 + 1)

    def test_a_closed_link_keeps_the_task_at_home(self):
        metrics = self.metrics("prepare", lambda step: setattr(step.users, "snr", 0))
        assert metrics["mean_delay"] == approx(4)
        assert metrics["served_ratio"] == 0

    def test_a_task_whose_deadline_is_moved_beyond_the_end_does_not_arrive(self):
        metrics = self.metrics("prepare", lambda step: setattr(step.users, "deadline", 21))
        assert metrics["cost"] == 0

    @pytest.mark.parametrize("group", ["users", "providers"])
    def test_a_cost_counts_once_for_each_member_and_step(self, group):
        def charge(step):
            getattr(step, group).cost[0] -= 0.25

        plain = self.metrics("finish", lambda step: None)
        assert self.metrics("finish", charge)["cost"] == approx(plain["cost"] - 20 * 0.25)


@pytest.mark.parametrize(
    ("group", "agent", "unit"), [("users", "hu_1", 100), ("swarms", "ap_1", 1000)]
)
def test_a_cost_is_in_the_reward_of_whoever_bears_it(group, agent, unit):
    def charge(step):
        getattr(step, group).cost[1] += 50

    plain = next(random_steps(JointEnv(BRIEF_FLIGHT)))[1]
    charged = next(random_steps(JointEnv(BRIEF_FLIGHT, extensions=[with_hook("finish", charge)])))[
        1
    ]
    plain[agent] -= 50 / unit
    assert charged == approx(plain, abs=1e-6)
