"""Hands randomly edited slots, skies, devices, markets and plans to all public code that takes one.

With NUMBA_BOUNDSCHECK=1, as in all tests, a kernel that leaves its arrays raises IndexError.
"""

from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

import fusion_envs
from fusion_baselines import (
    Lookahead,
    MilpPlanner,
    MilpScheduler,
    Mpc,
    Reserve,
    full_information_bound,
)
from fusion_envs import (
    InputError,
    load_allocator,
    load_pilot,
    load_planner,
    load_scenario,
    load_scheduler,
)
from fusion_envs.engine.loading import plugins

RANDOM = np.random.default_rng(0)
WHOLE = [-(2**62), -7, -2, -1, 0, 1, 2, 3, 5, 11, 101, 2**62]
REAL = [np.nan, np.inf, -np.inf, -1.0, 0.0, 1.0, 1e4]
RUNS = Path(__file__).parents[1] / "releases/1/stored"
SCENARIO = load_scenario("tiny", slots=3, rounds=2, uavs=(2, 3), map_side=300, recharge_rounds=1)
QUEUES = SCENARIO.replace(step_seconds=1, user_speed=1)
QUICKER = {"lookahead": Lookahead(1, 1), "reserve": Reserve(1, 1)}


def pick(items):
    return items[RANDOM.integers(len(items))]


def edited_array(array):
    if RANDOM.random() < 0.3:
        reshapes = [array[::2], array[:0], array[::-1], array.repeat(2, 0), array.T, array[None]]
        return pick([*reshapes, np.zeros(array.shape), array.tolist(), None])
    array = array.copy()
    column = array[pick(array.dtype.names)] if array.dtype.names else array
    cells = RANDOM.random(column.shape) < pick([0.1, 0.5, 1])
    column[cells] = pick(REAL if column.dtype.kind == "f" else WHOLE)
    return array


def edited(record):
    for _ in range(pick([1, 1, 1, 2])):
        name = pick([k for k, v in record._asdict().items() if isinstance(v, np.ndarray)] or [""])
        with suppress(AttributeError):
            record = record._replace(**{name: edited_array(getattr(record, name))})
    return record


def slot_calls():
    schedulers = [*plugins.registered("scheduler"), RUNS / "online-ppo"]
    calls = [partial(load_scheduler(name).schedule, seed=0) for name in schedulers]
    calls.append(partial(fusion_envs.observe_slot, extended=True))
    calls.append(lambda slot: fusion_envs.score_choices(slot, RANDOM.integers(7, size=10)))
    return [*calls, fusion_envs.observe_slot, lambda slot: slot.mask, MilpScheduler(1).solve]


def market_calls(market, slot):
    names = [*plugins.registered("planner"), RUNS / "offline-ppo"]
    planners = [QUICKER.get(name) or load_planner(name) for name in names]
    calls = [partial(planner.plan, seed=0) for planner in planners]
    for planner in (load_planner("off-aic2"), load_planner("posted-price")):
        plan = planner.plan(market, 0)
        calls.append(partial(planner.settle, plan=plan, seed=0))
        calls.append(lambda _, own=planner, plan=plan: own.settle(market, edited(plan), 0))
    tasks, options = (np.array([rows[:3]] * SCENARIO.slots) for rows in slot[:2])
    bound = partial(full_information_bound, seconds=0.01)
    return [
        *calls,
        MilpPlanner(1).solve,
        lambda market: fusion_envs.score_plan(market, pick([plan, edited(plan)])),
        lambda market: fusion_envs.sample_rounds(market, 1, 0)[0].slots(plan),
        lambda market: bound(market, tasks, options),
        lambda _: bound(market, edited_array(tasks), options),
        lambda _: bound(market, tasks, edited_array(options)),
    ]


def sky_calls():
    pilots = [Mpc(6) if name == "mpc" else load_pilot(name) for name in plugins.registered("pilot")]
    calls = [partial(pilot.steer, seed=0) for pilot in pilots]
    return [*calls, lambda sky: fusion_envs.steer_to_waypoints(sky, RANDOM.integers(9, size=2))]


def devices_calls():
    allocators = [load_allocator(name) for name in plugins.registered("allocator")]
    allocators.append(fusion_envs.as_allocator(lambda rows, masks: rows[:, :10]))
    calls = [partial(allocator.allocate, seed=0) for allocator in allocators]
    return [*calls, fusion_envs.observe_devices, lambda devices: devices.mask]


def other_scenario(market):
    changes = pick([{"slots": 2}, {"slots": 5}, {"uavs": 1}, {"uavs": 9}, {"human_users": 0}])
    return market._replace(scenario=SCENARIO.replace(**changes))


def try_all():
    """How many calls were answered, and how many refused. Any other error is raised."""
    online = fusion_envs.OnlineEnv(SCENARIO, forecaster="oracle")
    offline = fusion_envs.OfflineEnv(SCENARIO, forecaster="oracle")
    online.reset(seed=1), offline.reset(seed=1)
    first = offline.market
    for action in offline.consult("off-aic2"):
        offline.step(action)
    slot, market, outcomes = online.slot, offline.market, Counter()

    online = fusion_envs.OnlineEnv(QUEUES, forecaster="oracle")
    online.reset(seed=1), online.step(online.consult("pg-brd"))

    def edited_slot():
        queued = online.slot
        return pick(
            [edited(slot), edited(queued), queued._replace(activity=edited(queued.activity))]
        )

    def edited_market():
        earlier = market._replace(earlier_plans=(edited(market.earlier_plans[0]),))
        name = pick(["outlook", "returning"])
        ahead = first._replace(**{name: edited_array(getattr(first, name))})
        return pick(
            [
                other_scenario(market),
                earlier,
                ahead,
                edited(first),
                *(edited(market) for _ in range(8)),
            ]
        )

    flight = fusion_envs.FlightEnv(SCENARIO, forecaster="oracle", flight=True, step_seconds=1)
    flight.reset(seed=1)

    resources = fusion_envs.ResourcesEnv(forecaster="oracle", users=10, slots=1, flight=True)
    resources.reset(seed=1)
    for _ in range(5):
        resources.step(resources.consult("uniform"))

    for count, make, calls in (
        (200, lambda: edited(flight.sky), sky_calls()),
        (300, edited_slot, slot_calls()),
        (150, edited_market, market_calls(market, slot)),
        (300, lambda: edited(resources.devices), devices_calls()),
    ):
        for record in (make() for _ in range(count)):
            for call in calls:
                try:
                    call(record)
                    outcomes["answered"] += 1
                except InputError:
                    outcomes["refused"] += 1
    return outcomes["answered"], outcomes["refused"]
