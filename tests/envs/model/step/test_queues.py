"""What must hold in every episode with queues or absent tasks, on seeded random ones."""

import copy
import itertools

import numpy as np
import pytest
from pytest import approx

from fusion_baselines import PgBrd, SeatPrice, Swap, hindsight_bound
from fusion_envs import (
    InputError,
    OfflineEnv,
    OnlineBatch,
    OnlineEnv,
    Plan,
    Schedule,
    load_planner,
    load_scenario,
    load_scheduler,
    observe_slot,
    rollout,
)
from fusion_envs.engine import Driver, Simulation, registered
from fusion_envs.engine.playing.asking import schedule_each
from fusion_envs.engine.playing.service import Service
from fusion_envs.model import deploy
from helpers import restatement
from helpers.support import odd_on_purpose

SHORT = load_scenario("queues", slots=3, slot_seconds=6, lead_seconds=200)
EVERYTHING = SHORT.replace(rounds=2, arrival=0.8, shadowing_db=6, rician_k=3, terrain="urban")
SMALL = EVERYTHING.replace(human_users=8, machine_users=8, edge_servers=3, server_seats=2)

pytestmark = odd_on_purpose


def steps_of(scenario, scheduler, seed=0, planner="off-aic2"):
    """The slot, profile and results of every step, and then the episode's metrics."""
    episode, steps = Simulation(scenario).episode(seed), []
    driver, scheduler = Driver([episode]), load_scheduler(scheduler)
    while not episode.done:
        deployment = episode.deployed(load_planner(planner))
        for slot in driver.preview(deployment):
            driver.play(schedule_each(driver, [scheduler]))
            steps.append(
                (
                    slot,
                    driver.seats.outcome.profiles[0].copy(),
                    driver.seats.outcome.results[0].copy(),
                )
            )
        driver.close_round([deployment])
    return steps, episode.metrics()


@pytest.mark.parametrize("scheduler", ["uniform", "pg-brd", "seat-price"])
def test_seats_hold_and_each_task_ends_once_with_the_utility_of_its_real_latency(scheduler):
    steps, metrics = steps_of(EVERYTHING, scheduler)
    running, latencies, total, dropped = {}, [], 0.0, 0
    for t, (slot, profile, results) in enumerate(steps):
        backlogs = slot.activity.backlogs
        holders = np.bincount(results["host"][results["host"] >= 0], minlength=len(backlogs))
        # Only a pool that has closed, or has taken over from a larger one, is above its seats.
        assert (holders <= np.maximum(backlogs["seats"], backlogs["held"])).all()
        assert (holders[::2] <= backlogs["seats"][::2]).all()
        assert {*np.flatnonzero(slot.activity.busy)} == {*running}
        for j in np.flatnonzero(profile):
            assert j not in running
            assert slot.activity.has_task[j]
            running[j] = [t, slot.tasks[j], slot.options["uplink"][j, profile[j]], 0.0]
        assert {*np.flatnonzero(results["host"] >= 0)} == {*running}
        for j in list(running):
            running[j][3] += results["money"][j]
            if not np.isnan(seconds := results["latency"][j]):
                began, task, upload, money = running.pop(j)
                assert t - began < seconds
                assert seconds <= t - began + 1 or t == len(steps) - 1
                assert money == approx(
                    restatement.valuation(EVERYTHING, task, upload, seconds - upload, clamp=True)
                )
                latencies.append(seconds)
                total, dropped = total + money, dropped + (seconds == task["deadline"])
    assert not running
    assert max(latencies) > 2
    assert dropped or scheduler != "uniform"
    assert metrics["served_delay"] == approx(np.mean(latencies))
    # Computing is cheap, and at most 24 providers pay 2 for each of 6 slots.
    assert 0 < total - metrics["welfare"] - metrics["fleet_cost"] < 288 + 0.2 * len(latencies)


def test_latencies_equal_those_of_a_plain_simulation():
    steps, _ = steps_of(SMALL, "uniform", seed=1)
    assert restatement.latencies([step[:2] for step in steps]) == approx(
        [seconds for *_, results in steps for seconds in results["latency"] if seconds > 0]
    )


def test_a_pool_finishes_its_tasks_after_its_window_and_the_next_one_takes_over():
    class FirstSlots:
        def plan(self, market, seed):
            return Plan.of([(0, 0, 2 + 6 * len(market.earlier_plans))])

    class ToTheUavs:
        def schedule(self, slot, seed):
            return Schedule(np.full(len(slot.tasks), 2))

    sizes = {"human_users": 20, "machine_users": 0, "sites": [(0, 0)], "uav_seats": 1}
    scenario = load_scenario(SHORT, **sizes, rounds=2, uav_speed=2e9, windows="random", price=90)
    lingered = taken_over = 0
    for seed in range(6):
        for slot, profile, _ in steps_of(scenario, ToTheUavs(), seed, FirstSlots())[0]:
            pool = slot.activity.backlogs[1]
            assert pool["seats"] or not profile.any()
            assert not pool["held"] or pool["speed"] in (4e9, 16e9)
            lingered += pool["held"] and not pool["seats"]
            taken_over += pool["seats"] == 8 and 0 < pool["held"] <= 2
    assert lingered
    assert taken_over


@pytest.mark.parametrize("scheduler", ["pg-brd", "swap", "seat-price"])
def test_a_step_as_long_as_the_slot_is_the_papers_game(scheduler):
    paper = load_scenario(rounds=2, slots=4, machine_deadline=(40, 50))
    stepped = paper.replace(step_seconds=60)
    # With nothing to look ahead to, `seat-price` only searches differently from `swap`.
    expected = rollout(scheduler=scheduler, scenario=paper, episodes=1)[0]
    found = rollout(scheduler=scheduler, scenario=stepped, episodes=1)[0]
    assert found["welfare"] == approx(expected["welfare"], rel=0.01)
    assert scheduler == "seat-price" or found == approx(expected)


@pytest.mark.parametrize("reward", ["marginal", "own", "team"])
def test_and_pays_the_papers_rewards(reward):
    paper = load_scenario(machine_deadline=(40, 50))
    one, two = (OnlineBatch(1, s, reward=reward) for s in (paper, paper.replace(step_seconds=60)))
    one.reset(seed=2), two.reset(seed=2)
    for _ in range(10):
        actions = one.consult("pg-brd")
        expected, found = one.step(actions), two.step(actions)
        assert found[1] == approx(expected[1])
        assert found[0][..., :60] == approx(expected[0])


def test_pg_brds_game_keeps_an_exact_potential():
    slot = steps_of(SMALL, "uniform")[0][9][0]
    assert slot.activity.busy.any()
    profile = PgBrd(0).schedule(slot, 0).choices
    for j, action in np.argwhere(slot.mask):
        other = np.where(np.arange(16) == j, action, profile)
        if restatement.is_feasible(slot, other):
            assert restatement.potential(slot, other) <= restatement.potential(slot, profile) + 1e-9


@pytest.mark.slow
def test_no_scheduler_passes_the_bound_and_looking_ahead_beats_the_myopic_best():
    bounds = np.array(hindsight_bound(scenario=EVERYTHING, episodes=2))
    reached = {
        name: [row["welfare"] for row in rollout(scheduler=name, scenario=EVERYTHING, episodes=2)]
        for name in registered("scheduler").keys() - {"milp"}
    }
    assert all((welfare < bounds).all() for welfare in reached.values())
    assert 1.05 * sum(reached["swap"]) < sum(reached["seat-price"]) > 0.6 * bounds.sum()


def best_ending(env):
    slot, endings = env.slot, []
    for actions in itertools.product(*map(np.flatnonzero, slot.mask)):
        if restatement.is_feasible(slot, actions):
            branch = copy.deepcopy(env)
            infos = branch.step(dict(zip(env.agents, actions, strict=True)))[4]
            endings.append(
                best_ending(branch) if branch.agents else infos["hu_0"]["metrics"]["welfare"]
            )
    return max(endings)


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1, 2])
def test_the_bound_is_at_least_the_brute_force_optimum_and_near_it(rounds):
    sizes = {"human_users": 1, "machine_users": 1, "sites": [(0, 0)], "server_seats": 1}
    scenario = load_scenario(SHORT, **sizes, rounds=rounds, slots=1, slot_seconds=4 / rounds)
    scenario = scenario.replace(
        agent_pairs=rounds - 1, uavs=1, uav_seats=1, uav_speed=5e10, price=90
    )
    trace = np.ones((200, 1))
    arguments = {"scenario": scenario, "trace": trace, "forecaster": "oracle", "planner": "random"}
    env = OnlineEnv(split="test", **arguments)
    for seed in range(3):
        env.reset(seed=seed)
        best, (bound,) = best_ending(env), hindsight_bound(seed=seed, episodes=1, **arguments)
        assert best <= bound + 1e-9
        assert rounds > 1 or bound < 1.1 * best


def test_tasks_positions_and_links_do_not_depend_on_the_policy():
    one, two = steps_of(EVERYTHING, "local", planner="none")[0], steps_of(EVERYTHING, "uniform")[0]
    for (first, *_), (second, *_) in zip(one, two, strict=True):
        assert (first.tasks == second.tasks).all()
        assert (first.activity.drawn == second.activity.drawn).all()


@pytest.mark.parametrize("scenario", [EVERYTHING, EVERYTHING.replace(step_seconds=None)])
def test_both_environments_and_rollouts_agree_and_gain_is_that_over_no_contracts(scenario):
    (direct,), (unaided,) = (
        rollout(p, scenario=scenario, episodes=1) for p in ("off-aic2", "none")
    )
    assert direct["gain"] == approx(direct["welfare"] - unaided["welfare"])
    assert direct["contracts"]

    offline = OfflineEnv(scenario, split="test")
    offline.reset(seed=0)
    steps = [offline.step(action) for _ in range(2) for action in offline.consult("off-aic2")]
    assert {**steps[-1][4]["metrics"], "unconverged": 0} == approx(direct)
    unit = 1000 * scenario.steps_per_slot
    assert unit * sum(step[1] for step in steps) == approx(direct["gain"])

    online, total = OnlineEnv(scenario, split="test", reward="team"), 0.0
    observations, _ = online.reset(seed=0)
    while online.agents:
        assert np.array_equal(observe_slot(online.slot), list(observations.values()))
        assert online.state_space.contains(online.state())
        observations, rewards, _, _, infos = online.step(online.consult("pg-brd"))
        total += 100 * sum(rewards.values())
    assert {name: direct[name] for name in infos["hu_0"]["metrics"]} == infos["hu_0"]["metrics"]
    assert total == approx(direct["welfare"] + direct["fleet_cost"], rel=1e-5)


def test_a_truncated_episode_ends_on_the_real_next_observation():
    cut, whole = OnlineEnv(SHORT, max_cycles=4), OnlineEnv(SHORT)
    cut.reset(seed=0), whole.reset(seed=0)
    for _ in range(4):
        last, going_on = (env.step(env.consult("pg-brd")) for env in (cut, whole))
    assert all(last[3].values())
    assert not any(last[2].values())
    assert np.array_equal(list(last[0].values()), list(going_on[0].values()))


def test_a_slot_that_was_handed_out_never_changes():
    env = OnlineEnv(SHORT)
    env.reset(seed=0), env.step(env.consult("pg-brd"))
    slot = env.slot
    kept = copy.deepcopy(slot)
    for _ in range(3):
        env.step(dict.fromkeys(env.agents, 1))
    for now, before in zip([*slot, *slot.activity], [*kept, *kept.activity], strict=True):
        assert np.array_equal(now, before)


def test_absent_users_have_only_action_0_and_count_in_no_ratio():
    steps, metrics = steps_of(load_scenario(arrival=0.3, rounds=3), "swap")
    present = np.array([slot.activity.has_task for slot, *_ in steps])
    assert present.mean() == approx(0.3, abs=0.025)
    assert np.array_equal([slot.mask[:, 1:].any(axis=1) for slot, *_ in steps], present)
    served = sum(np.count_nonzero(profile) for _, profile, _ in steps)
    assert metrics["served_ratio"] == approx(served / present.sum())
    market = Simulation(load_scenario(arrival=0.3)).episode(0).market
    assert market.forecast.sum(axis=0) == approx([0.3 * 120] * 10)


def test_seat_prices_follow_the_unit_of_money_and_are_swap_without_queues():
    money = {"time_value": 5e3, "energy_value": 200, "machine_reward": (8e4, 12e4)}
    money |= {"energy_cost": 0.3, "hardware_weight": 1e3}
    usual, dear = (
        steps_of(s, "seat-price", planner="none")[1] for s in (SHORT, SHORT.replace(**money))
    )
    assert dear["welfare"] == approx(1000 * usual["welfare"], rel=1e-3)
    assert rollout(scheduler=SeatPrice(), episodes=1) == rollout(scheduler=Swap(), episodes=1)


@pytest.mark.parametrize("planner", sorted(registered("planner")))
def test_every_planner_plays_with_every_setting_on(planner):
    scenario = SMALL.replace(agent_pairs=2, rounds=1)
    assert (
        rollout(planner, "milp" if planner == "none" else "greedy", scenario=scenario, episodes=1)[
            0
        ]["welfare"]
        > 0
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"step_seconds": 7}, "must divide slot_seconds"),
        ({"step_seconds": 200}, "must divide slot_seconds"),
        ({"step_seconds": 1e-4}, "limit of 1,000,000 steps"),
        ({"arrival": 0}, "arrival"),
        ({"user_speed": 1e9}, "cross a cell"),
        ({"terrain": "forest"}, "dense-urban"),
    ],
)
def test_a_wrong_setting_is_named(changes, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(**changes)


def test_a_planner_with_state_sees_one_episode_after_another_under_any_scheduler():
    class Together(PgBrd):
        stateless = True

        def schedule_many(self, slots, seeds):
            return [*map(self.schedule, slots, seeds)]

    class Counting:
        def __init__(self):
            self.rounds = []

        def plan(self, market, seed):
            self.rounds.append(len(market.earlier_plans))
            return Plan.of()

    planner = Counting()
    rollout(planner, Together(), scenario=SMALL, episodes=2)
    assert planner.rounds == [0, 1, 0, 1]


def test_a_tried_plan_leaves_nothing_in_the_slots_that_follow():
    class Watching(PgBrd):
        speeds = []  # noqa: RUF012 - shared with its twins

        def schedule(self, slot, seed):
            self.speeds.append(slot.providers["speed"][1::2].sum())
            return super().schedule(slot, seed)

    episode = Simulation(load_scenario(arrival=0.9), None, "test", "oracle").episode(0)
    service, market = Service(Watching()), episode.market
    service.start([episode])
    service.try_out([deploy(market, load_planner("off-aic2").plan(market, 0))])
    assert any(Watching.speeds)
    Watching.speeds.clear()
    service.close_round([deploy(market, Plan.of())])
    assert Watching.speeds
    assert not any(Watching.speeds)
