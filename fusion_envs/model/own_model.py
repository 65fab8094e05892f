"""A user's own channel and workload, which replace two parts of the drawing of a step."""

from typing import Annotated, Any, NamedTuple, Protocol, Self

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.core.private import private_copy
from fusion_envs.core.records import (
    BOOL,
    FLOAT,
    Extensible,
    Record,
    checked_array,
    documented,
    frozen,
)
from fusion_envs.core.streams import fork
from fusion_envs.model.flight import SWARM
from fusion_envs.model.games import game_of
from fusion_envs.model.providers import POOL, SERVER, provider_at
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step import tasks as drawing
from fusion_envs.model.step.links import (
    fill_options,
    heights_of_swarms,
    links_of,
    links_to_swarms,
    rehouse,
    usual_heights,
)
from fusion_envs.model.step.slot import Drawn
from fusion_envs.model.step.tasks import Population
from fusion_envs.model.trading.market import Market
from fusion_envs.model.world import SITE

# The labels of random streams. `step/tasks.py` uses those from -3 up.
_WORKLOAD, _CHANNEL, _SLOT, _SWARMS = -4, -5, -6, -7
_SMALLEST_SIZE = 1e-9
_LARGEST = 1e18
_LIMITS = {
    "x": (-_LARGEST, "finite"),
    "y": (-_LARGEST, "finite"),
    "urgency": (0.0, "finite, and 0 or more"),
}
"""The least value of a task's field, and the words for its range. Any other must be above 0."""
_ByName = dict[str, np.ndarray]


@documented
class MomentFields(NamedTuple):
    scenario: Annotated[Scenario, "The settings."]
    sites: Annotated[np.ndarray, "(ESs,) records:", SITE]
    expected: Annotated[np.ndarray, "(ESs,) the users with a task that the trace sends to each."]
    step: Annotated[int, "Counted from the episode's start."]
    slot_seed: Annotated[int, "For what holds through a slot."]
    episode_seed: Annotated[int, "For what holds through the episode."]


class Moment(Extensible, MomentFields):
    """The step that is drawn: a tuple of its six fields.

    Attributes:
        split: The part of the data that the episode is of: train, validation or test.
        is_sample: True if a planner is sampling what might come. It must not get what will.
    """

    split: str = "train"
    is_sample: bool = False
    EXTRAS = ("split", "is_sample")


@documented
class TasksFields(NamedTuple):
    has_task: Annotated[np.ndarray, "False for a user without one."]
    x: Annotated[np.ndarray, "The user's position (m). Outside every cell it reaches no site."]
    y: Annotated[np.ndarray, "The user's position (m)."]
    bits: Annotated[np.ndarray, "d, the input (bit). Above 0 for every task."]
    cycles: Annotated[np.ndarray | None, "r. None stands for `cycles_per_bit` × bits."] = None


class Tasks(Extensible, TasksFields):
    """Who has a task in a step, where, and how large. Each array is (users,), HUs first.

    Attributes:
        deadline: The seconds until each is due. None keeps the drawn ones.
        urgency: What a second of its latency costs. None stands for `time_value` for an HU, and
            for reward ÷ deadline for an MU. If it is given, an MU's reward is urgency × deadline.
    """

    deadline: np.ndarray | None = None
    urgency: np.ndarray | None = None
    EXTRAS = ("deadline", "urgency")

    def __new__(
        cls,
        has_task: np.ndarray,
        x: np.ndarray,
        y: np.ndarray,
        bits: np.ndarray,
        cycles: np.ndarray | None = None,
        deadline: np.ndarray | None = None,
        urgency: np.ndarray | None = None,
    ) -> Self:
        tasks = tuple.__new__(cls, (has_task, x, y, bits, cycles))
        tasks.deadline = deadline
        tasks.urgency = urgency
        return tasks


@documented
class LinksFields(NamedTuple):
    user: Annotated[np.ndarray, "Its number, HUs first."]
    site: Annotated[np.ndarray, "The row of `Moment.sites`; for a swarm, of its nearest site."]
    to_uav: Annotated[np.ndarray, "True for the UAVs there, false for the ES."]
    x: Annotated[np.ndarray, "The user's position (m)."]
    y: Annotated[np.ndarray, "The user's position (m)."]
    ground: Annotated[np.ndarray, "The distance on the ground (m)."]
    height: Annotated[np.ndarray, "Of the receiver (m)."]
    gains: Annotated[np.ndarray, "The built-in model's, with its shadowing, terrain and fading."]


class Links(Extensible, LinksFields):
    """From each user to the ES and the UAVs of up to three sites. Each array is (links,).

    Attributes:
        provider: The receiver's number: 2i for ES i, and 2k + 1 for swarm k or the UAVs at site k.
        provider_x, provider_y: Where it is (m).
    """

    provider: Any = None
    provider_x: Any = None
    provider_y: Any = None
    EXTRAS = ("provider", "provider_x", "provider_y")


class Workload(Protocol):
    """Replaces who has a task, where, and how large."""

    def tasks(self, drawn: Tasks, moment: Moment, seed: int) -> Tasks:
        """`drawn` is the built-in model's. The answer must depend on the arguments alone."""


class Channel(Protocol):
    """Replaces the links' gains."""

    def gains(self, links: Links, moment: Moment, seed: int) -> np.ndarray:
        """Each link's SNR at 1 W, not in dB; 0 closes it. It must depend on the arguments alone."""


def draw_own_step(
    market: Market, is_sample: bool, population: Population, t: int, drawn: Drawn
) -> np.ndarray:
    """`draw_step`, with the scenario's workload and channel between its parts."""
    scenario = market.scenario
    params = market.params
    sites = population.sites
    moment = _moment_of(market, population, t, is_sample=is_sample)
    step_key = fork(population.tasks_key, t)

    cells = drawing.draw_tasks(params, population, t, drawn)
    if scenario.workload is not None:
        has_moved = _apply_workload(params, moment, step_key, population, t, drawn)
        rehouse(params, sites, drawn.tasks, has_moved, cells)

    links = links_of(params, sites, cells, drawn.tasks)
    kinds = [SERVER, POOL] if game_of(scenario).has_contracts else [SERVER]
    heights = [usual_heights(params, kind, links) for kind in kinds]
    gains = [
        drawing.draw_gains(params, population, t, kind, sites, links, heights_of_kind)
        for kind, heights_of_kind in zip(kinds, heights, strict=True)
    ]
    gains = _apply_channel(moment, step_key, kinds, links, sites, heights, gains, drawn.tasks)
    for kind, gains_of_kind in zip(kinds, gains, strict=True):
        fill_options(params, kind, links, gains_of_kind, drawn)
    return cells


def link_own_swarms(
    market: Market, population: Population, t: int, swarms: np.ndarray, drawn: Drawn
) -> None:
    """Complete a step with flight. The channel is asked a second time, with another seed."""
    params = market.params
    moment = _moment_of(market, population, t, is_sample=False)
    key = fork(fork(population.tasks_key, t), _SWARMS)
    links = links_to_swarms(swarms, market.scenario.coverage, drawn.tasks)
    heights = heights_of_swarms(swarms, links)
    gains = drawing.draw_gains(params, population, t, POOL, swarms, links, heights)
    (gains,) = _apply_channel(moment, key, [POOL], links, swarms, [heights], [gains], drawn.tasks)
    fill_options(params, POOL, links, gains, drawn)


def _moment_of(market: Market, population: Population, t: int, *, is_sample: bool) -> Moment:
    scenario = market.scenario
    slot = t // scenario.steps_per_slot
    first_step_of_slot = slot * scenario.steps_per_slot
    earlier_steps = len(market.earlier_plans) * scenario.slots * scenario.steps_per_slot
    moment = Moment(
        scenario=scenario,
        sites=frozen(population.sites),
        expected=frozen(population.expected[slot]),
        step=earlier_steps + t,
        slot_seed=fork(fork(population.tasks_key, first_step_of_slot), _SLOT),
        episode_seed=fork(population.walk_key, _SLOT),
    )
    moment.split = market.split
    moment.is_sample = is_sample
    return moment


def _apply_workload(
    params: Record, moment: Moment, key: int, population: Population, t: int, drawn: Drawn
) -> np.ndarray:
    """Replace the built-in model's tasks in `drawn` by the workload's. Returns whom it moved."""
    scenario = moment.scenario
    tasks: Any = drawn.tasks  # Else mypy takes seconds over numpy's overloads below.
    built_in = Tasks(
        has_task=frozen(drawn.has_task.copy()),
        x=frozen(tasks["x"].copy()),
        y=frozen(tasks["y"].copy()),
        bits=frozen(tasks["bits"].copy()),
    )
    answer = _ask("workload", built_in, moment, fork(key, _WORKLOAD))
    drawn.has_task[:] = answer["has_task"]
    for name in ("x", "y", "bits"):
        tasks[name] = answer[name]
    tasks["cycles"] = answer.get("cycles", scenario.cycles_per_bit * tasks["bits"])
    machines = tasks[scenario.human_users :]
    if "deadline" in answer:
        tasks["deadline"] = answer["deadline"]
        machines["urgency"] = machines["worth"] / machines["deadline"]
    if "urgency" in answer:
        tasks["urgency"] = answer["urgency"]
        machines["worth"] = machines["urgency"] * machines["deadline"]
    drawing.derive_from_sizes(params, population.devices, tasks)
    if scenario.keeps_places and t % scenario.steps_per_slot == 0:
        population.walkers["slot_x"], population.walkers["slot_y"] = tasks["x"], tasks["y"]
    return (answer["x"] != built_in.x) | (answer["y"] != built_in.y)


def _apply_channel(
    moment: Moment,
    key: int,
    kinds: list[int],
    links: np.ndarray,
    places: np.ndarray,
    heights: list[np.ndarray],
    gains: list[np.ndarray],
    tasks: np.ndarray,
) -> list[np.ndarray]:
    """The links' gains for each of `kinds`: the channel's, or without one the built-in `gains`.

    The channel is asked once, about a list in which all the links appear once for each kind.
    `places` has the sites or the swarms to which they lead.
    """
    scenario = moment.scenario
    if scenario.channel is None or not len(links):
        return gains
    users = np.tile(links["user"], len(kinds))
    to_uav = np.repeat(kinds, len(links)) == POOL
    numbers = np.tile(links["place"], len(kinds))
    are_swarms = places.dtype == SWARM
    shown = Links(
        user=frozen(users),
        site=frozen(places["site"][numbers] if are_swarms else numbers),
        to_uav=frozen(to_uav),
        x=frozen(tasks["x"][users]),
        y=frozen(tasks["y"][users]),
        ground=frozen(np.tile(links["square"] ** 0.5, len(kinds))),
        height=frozen(np.concatenate(heights)),
        gains=frozen(np.concatenate(gains)),
    )
    shown.provider = frozen(provider_at(numbers, np.repeat(kinds, len(links))))
    shown.provider_x = frozen(places["x"][numbers])
    shown.provider_y = frozen(places["y"][numbers])
    answer = _ask("channel", shown, moment, fork(key, _CHANNEL))
    return np.split(answer["gains"], len(kinds))


def _ask(role: str, given: Any, moment: Moment, seed: int) -> _ByName:
    """The checked arrays with which the scenario's workload or channel answers.

    All methods must meet the same tasks and links, so an answer may depend only on the arguments.
    To test that, the question of an episode's first step is asked twice.
    """
    method = getattr(moment.scenario, role)
    if isinstance(method, str):
        raise InputError(f"The {role} {method} is not loaded. Take the market from an environment.")
    name = f"The {role} {type(method).__name__}"
    function, check = _ROLES[role]

    def checked_answer() -> _ByName:
        answer = getattr(method, function)(private_copy(given), private_copy(moment), seed)
        return check(name, answer, given)

    answer = checked_answer()
    if moment.step == 0 and not _are_equal(answer, checked_answer()):
        raise InputError(
            f"{name} gave two answers to the same question. Keep no state, and draw all random "
            "numbers from the seeds, as with numpy.random.default_rng(seed)."
        )
    return answer


def _are_equal(one: _ByName, other: _ByName) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[key], other[key]) for key in one)


def _checked_gains(name: str, gains: Any, links: Links) -> _ByName:
    gains = checked_array(f"{name}'s answer", gains, FLOAT, len(links.user)).copy()
    if not ((gains >= 0) & (gains <= 1e100)).all():
        raise InputError(f"{name} returned NaN, infinity or a gain below 0. Gains are not in dB.")
    return {"gains": gains}


def _checked_tasks(name: str, tasks: Any, drawn: Tasks) -> _ByName:
    """The fields of the workload's answer, without those that are None.

    A user without a task may have any values. Where those are bad, harmless ones stand in.
    """
    if not isinstance(tasks, Tasks):
        raise InputError(f"{name} must return Tasks, not {type(tasks).__name__}.")
    users = len(drawn.x)
    name = f"For {users} users, {name[0].lower()}{name[1:]}"
    has_task = checked_array(f"{name}'s has_task", tasks.has_task, BOOL, users)
    stand_ins = {"x": drawn.x, "y": drawn.y, "bits": drawn.bits}
    for field in ("cycles", "deadline", "urgency"):
        if getattr(tasks, field) is not None:
            stand_ins[field] = drawn.bits if field == "cycles" else np.ones(users)

    checked = {"has_task": has_task.copy()}
    for field, stand_in in stand_ins.items():
        values = checked_array(f"{name}'s {field}", getattr(tasks, field), FLOAT, users)
        lowest, rule = _LIMITS.get(field, (_SMALLEST_SIZE, "finite and above 0"))
        fits = (values >= lowest) & (values <= _LARGEST)
        faulty = has_task & ~fits
        if faulty.any():
            user = faulty.argmax()
            raise InputError(
                f"{name} gave user {user} a task whose {field} is {values[user]:g}. "
                f"It must be {rule}."
            )
        checked[field] = np.where(fits, values, stand_in)
    return checked


# For each role, the name of the method to call, and the check of its answer.
_ROLES: dict[str, Any] = {
    "workload": ("tasks", _checked_tasks),
    "channel": ("gains", _checked_gains),
}
