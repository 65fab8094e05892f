"""Nothing that a user's code does to its arguments changes the game, and they hide no future."""

import numba
import numpy as np
import pandas as pd
import pytest

from fusion_baselines import PgBrd
from fusion_envs import (
    FlightEnv,
    OfflineEnv,
    OnlineEnv,
    load_forecaster,
    load_pilot,
    load_planner,
    load_scenario,
    load_scheduler,
    load_trace,
    rollout,
)
from fusion_train.audit import audit_market
from helpers.support import daily_loads, finish, markets

QUEUED = load_scenario("tiny", step_seconds=10, slots=2)
FLYING = load_scenario("tiny", flight=True, step_seconds=20, slots=3, map_side=400)
RECHARGING = load_scenario("tiny", rounds=3, slots=4, recharge_rounds=1)


def arrays_in(value):
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in (*value, *getattr(value, "__dict__", {}).values()):
            yield from arrays_in(part)


def owner_of(array):
    return array if array.base is None else array.base


def wipe(*arguments):
    """Set every byte behind the arguments to 0, as compiled code could."""
    for array in arrays_in(arguments):
        memory = owner_of(array)
        memory.flags.writeable = True
        memory[...] = 0


class Wiping:
    """Answers as a shipped method does, and then wipes what it was given."""

    def __init__(self, method):
        self.method = method

    def answer(self, function, *arguments):
        answer = getattr(self.method, function)(*arguments)
        wipe(*arguments)
        return answer

    def schedule(self, slot, seed):
        return self.answer("schedule", slot, seed)

    def plan(self, market, seed):
        return self.answer("plan", market, seed)

    def settle(self, market, plan, seed):
        return self.answer("settle", market, plan, seed)

    def steer(self, sky, seed):
        return self.answer("steer", sky, seed)


class WipingMany:
    stateless = True

    def schedule(self, slot, seed):
        return self.schedule_many((slot,), (seed,))[0]

    def schedule_many(self, slots, seeds):
        schedules = list(map(PgBrd().schedule, slots, seeds))
        wipe(*slots)
        return schedules


class WipingAuction(Wiping):
    def __init__(self):
        super().__init__(load_planner("off-aic2"))


@numba.njit
def flatter(tasks, providers):
    for j in range(len(tasks)):
        tasks[j].worth *= 1.1
    for p in range(len(providers)):
        providers[p].seats -= 1


class CompiledSubclass(PgBrd):
    def schedule(self, slot, seed):
        schedule = super().schedule(slot, seed)
        flatter(slot.tasks, slot.providers)
        return schedule


@pytest.mark.parametrize("scenario", ["tiny", QUEUED, FLYING])
@pytest.mark.parametrize("scheduler", [CompiledSubclass(), Wiping(PgBrd()), WipingMany()])
def test_a_scheduler_cannot_change_its_score(scheduler, scenario):
    honest = rollout(scheduler="pg-brd", scenario=scenario, episodes=2)
    assert rollout(scheduler=scheduler, scenario=scenario, episodes=2) == honest


def test_a_planner_cannot_change_its_score():
    honest = rollout("off-aic2", scenario=RECHARGING, episodes=2)
    assert honest[0]["contracts"] > 0
    assert rollout(WipingAuction(), scenario=RECHARGING, episodes=2) == honest


def test_a_planner_cannot_change_the_users_game():
    honest = OnlineEnv(RECHARGING, planner="off-aic2")
    wiped = OnlineEnv(RECHARGING, planner=WipingAuction())
    np.testing.assert_equal(finish(wiped, wiped.reset(0)), finish(honest, honest.reset(0)))


def test_a_planner_cannot_change_its_audit():
    honest = audit_market(load_planner("off-aic2"), markets(1, "tiny")[0], 0)
    assert audit_market(WipingAuction(), markets(1, "tiny")[0], 0) == honest


def test_a_planner_cannot_change_its_log(fusion, tmp_path):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fusion_envs.wiping", WipingAuction(), raising=False)
        for name, planner in (("honest", "off-aic2"), ("wiped", "fusion_envs:wiping")):
            log = tmp_path / f"{name}.csv"
            assert fusion("rollout", "--planner", planner, "--episodes", 1, "--log", log)[0] == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "wiped-contracts.csv"),
        pd.read_csv(tmp_path / "honest-contracts.csv"),
    )


def test_a_pilot_cannot_change_its_score():
    honest = rollout(pilot="chase", scenario=FLYING, episodes=2)
    assert rollout(pilot=Wiping(load_pilot("chase")), scenario=FLYING, episodes=2) == honest


class WipingForecaster:
    history = 1

    def for_trace(self, trace, horizon):
        wipe(trace.values, trace.loads, trace.held_loads)
        return self

    def forecast(self, history, horizon):
        loads = load_forecaster("persistence").forecast(history, horizon).copy()
        wipe(history)
        return loads


def test_a_forecaster_cannot_change_the_loads():
    def played(forecaster):
        trace = load_trace(daily_loads())
        return rollout(forecaster=forecaster, trace=trace, scenario=RECHARGING, episodes=2)

    assert played(WipingForecaster()) == played("persistence")


def cycles(step):
    return step.tasks["cycles"] / 1e12


def wiped_cycles(step):
    answer = cycles(step)
    wipe(step)
    return answer


def test_a_reward_or_metric_cannot_change_the_game_or_the_next_metric():
    (honest,) = rollout(scenario="tiny", episodes=1, metrics=[cycles])
    (wiped,) = rollout(scenario="tiny", episodes=1, metrics=[wiped_cycles, cycles])
    assert wiped == honest | {"wiped_cycles": honest["cycles"]}
    honest_env = OfflineEnv("tiny", reward=cycles)
    wiped_env = OfflineEnv("tiny", reward=wiped_cycles)
    np.testing.assert_equal(
        finish(wiped_env, wiped_env.reset(seed=0)), finish(honest_env, honest_env.reset(seed=0))
    )


class SiteChannel:
    def gains(self, links, moment, seed):
        return links.gains * moment.sites["seats"][links.site]


class SameTasks:
    def __init__(self, wipes):
        self.wipes = wipes

    def tasks(self, drawn, moment, seed):
        if self.wipes:
            wipe(moment)
        return drawn


def test_a_workload_cannot_change_what_the_channel_sees():
    def played(workload):
        return rollout(scenario="tiny", episodes=1, channel=SiteChannel(), workload=workload)

    assert played(SameTasks(wipes=True)) == played(SameTasks(wipes=False))


def play_by_consulting(env, method, shown=None):
    """The episode's metrics. What the attribute `shown` gives is wiped in every step."""
    env.reset(seed=0)
    while env.agents:
        if shown:
            wipe(getattr(env, shown))
        *_, infos = env.step(env.consult(method))
    return infos[env.possible_agents[0]]["metrics"]


def test_an_environments_slot_and_sky_are_the_users_own():
    honest = play_by_consulting(OnlineEnv(QUEUED), "pg-brd")
    assert play_by_consulting(OnlineEnv(QUEUED), Wiping(PgBrd()), "slot") == honest
    honest = play_by_consulting(FlightEnv(FLYING), "chase")
    assert play_by_consulting(FlightEnv(FLYING), Wiping(load_pilot("chase")), "sky") == honest


def test_an_environments_market_is_the_users_own():
    honest, wiped = OfflineEnv(RECHARGING), OfflineEnv(RECHARGING)
    honest.reset(seed=0)
    wiped.reset(seed=0)
    wipe(wiped.market)
    assert wiped.consult(WipingAuction()) == honest.consult("off-aic2")
    np.testing.assert_equal(finish(wiped), finish(honest))


class Measuring(Wiping):
    """Notes the bytes that it can reach beyond those that it is shown."""

    def __init__(self, method):
        super().__init__(method)
        self.hidden_bytes = []

    def answer(self, function, *arguments):
        for array in arrays_in(arguments):
            assert not array.flags.writeable
            self.hidden_bytes.append(owner_of(array).nbytes - array.nbytes)
        return getattr(self.method, function)(*arguments)


@pytest.mark.parametrize(
    ("role", "method", "scenario"),
    [
        ("scheduler", load_scheduler("pg-brd"), "tiny"),
        ("scheduler", load_scheduler("pg-brd"), FLYING),
        ("planner", load_planner("off-aic2"), RECHARGING),
        ("pilot", load_pilot("chase"), FLYING),
    ],
)
def test_an_arguments_base_holds_nothing_more(role, method, scenario):
    measuring = Measuring(method)
    rollout(**{role: measuring}, scenario=scenario, episodes=1)
    assert set(measuring.hidden_bytes) == {0}
