"""A user's own channel and workload, which replace two parts of the drawing of a step."""

from typing import Annotated, Any, NamedTuple, Protocol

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
from fusion_envs.model.providers import POOL, SERVER
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step import tasks as drawing
from fusion_envs.model.step.links import covering_cells, fill_options, links_of, links_to_swarms
from fusion_envs.model.step.slot import Drawn
from fusion_envs.model.step.tasks import Population
from fusion_envs.model.trading.market import Market
from fusion_envs.model.world import SITE

_WORKLOAD, _CHANNEL, _SLOT, _SWARMS = -4, -5, -6, -7  # Labels that `tasks.py` leaves free.
_LARGEST = 1e18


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
class Tasks(NamedTuple):
    """Who has a task in a step, where, and how large. Each array is (users,), HUs first."""

    has_task: Annotated[np.ndarray, "False for a user without one."]
    x: Annotated[np.ndarray, "The user's position (m). Outside every cell it can only stay local."]
    y: Annotated[np.ndarray, "The user's position (m)."]
    bits: Annotated[np.ndarray, "d, the input (bit). Above 0 for every task."]
    cycles: Annotated[np.ndarray | None, "r. None stands for `cycles_per_bit` × bits."] = None


@documented
class Links(NamedTuple):
    """From each user to the ES and the UAVs of up to three sites. Each array is (links,)."""

    user: Annotated[np.ndarray, "Its number, HUs first."]
    site: Annotated[np.ndarray, "The row of `Moment.sites`; for a swarm, of its nearest site."]
    to_uav: Annotated[np.ndarray, "True for the UAVs there, false for the ES."]
    x: Annotated[np.ndarray, "The user's position (m)."]
    y: Annotated[np.ndarray, "The user's position (m)."]
    ground: Annotated[np.ndarray, "The distance on the ground (m)."]
    height: Annotated[np.ndarray, "Of the receiver (m)."]
    gains: Annotated[np.ndarray, "The built-in model's, with its shadowing, terrain and fading."]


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
    scenario, params, tasks = market.scenario, market.params, drawn.tasks
    moment = _moment_of(market, is_sample, population, t)
    cells = drawing.draw_tasks(params, population, t, drawn)
    if scenario.workload is not None:
        columns = drawn.has_task, tasks["x"], tasks["y"], tasks["bits"]
        given = Tasks(*(frozen(column.copy()) for column in columns))
        answer = _ask("workload", given, moment, fork(fork(population.tasks_key, t), _WORKLOAD))
        drawn.has_task[:], tasks["x"], tasks["y"], tasks["bits"], *cycles = answer
        tasks["cycles"] = cycles[0] if cycles else scenario.cycles_per_bit * tasks["bits"]
        drawing.derive_from_sizes(params, population.devices, tasks)
        cells = covering_cells(population.sites, scenario.coverage, tasks)
        if scenario.user_speed and t % scenario.steps_per_slot == 0:
            population.walkers["slot_x"], population.walkers["slot_y"] = tasks["x"], tasks["y"]
    links = links_of(population.sites, scenario.coverage, cells, tasks)
    kinds = [SERVER] if scenario.flight else [SERVER, POOL]
    gains = [
        drawing.draw_gains(params, population, t, kind, population.sites, links) for kind in kinds
    ]
    _fill_options(
        params, moment, fork(population.tasks_key, t), kinds, links, links["place"], gains, drawn
    )
    return cells


def link_own_swarms(
    market: Market, population: Population, t: int, swarms: np.ndarray, drawn: Drawn
) -> None:
    """Complete a step with flight. The channel is asked a second time, with another seed."""
    params, moment = market.params, _moment_of(market, False, population, t)
    links = links_to_swarms(swarms, market.scenario.coverage, drawn.tasks)
    gains = drawing.draw_gains(params, population, t, POOL, swarms, links)
    key, sites = fork(fork(population.tasks_key, t), _SWARMS), swarms["site"][links["place"]]
    _fill_options(params, moment, key, [POOL], links, sites, [gains], drawn)


def _moment_of(market: Market, is_sample: bool, population: Population, t: int) -> Moment:
    scenario = market.scenario
    slot, within = divmod(t, scenario.steps_per_slot)
    moment = Moment(
        scenario,
        frozen(population.sites),
        frozen(population.expected[slot]),
        len(market.earlier_plans) * scenario.slots * scenario.steps_per_slot + t,
        fork(fork(population.tasks_key, t - within), _SLOT),
        fork(population.walk_key, _SLOT),
    )
    moment.split, moment.is_sample = market.split, is_sample
    return moment


def _fill_options(
    params: Record,
    moment: Moment,
    key: int,
    kinds: list[int],
    links: np.ndarray,
    sites: np.ndarray,
    gains: list[np.ndarray],
    drawn: Drawn,
) -> None:
    """Each of `kinds` has these links, which lead to those sites, and its own built-in gains."""
    scenario, tasks = moment.scenario, drawn.tasks
    if scenario.channel is not None and len(links):
        columns = links["user"], sites, links["square"] ** 0.5
        user, site, ground = (np.tile(column, len(kinds)) for column in columns)
        to_uav = np.repeat(kinds, len(links)) == POOL
        height = np.where(to_uav, scenario.uav_height, scenario.server_height)
        fields = user, site, to_uav, tasks["x"][user], tasks["y"][user], ground, height
        shown = Links(*map(frozen, (*fields, np.concatenate(gains))))
        gains = np.split(_ask("channel", shown, moment, fork(key, _CHANNEL))[0], len(kinds))
    for kind, own in zip(kinds, gains, strict=True):
        fill_options(params, kind, links, own, drawn)


def _ask(role: str, given: Any, moment: Moment, seed: int) -> list[np.ndarray]:
    """The checked answer. A first step is asked twice, as methods must all meet the same."""
    method = getattr(moment.scenario, role)
    if isinstance(method, str):
        raise InputError(f"The {role} {method} is not loaded. Take the market from an environment.")
    name = f"The {role} {type(method).__name__}"
    function, check = _ROLES[role]

    def checked_answer() -> list[np.ndarray]:
        answer = getattr(method, function)(private_copy(given), private_copy(moment), seed)
        return check(name, answer, given)

    answer = checked_answer()
    if moment.step == 0 and not all(map(np.array_equal, answer, checked_answer())):
        raise InputError(
            f"{name} gave two answers to the same question. Keep no state, and draw all random "
            "numbers from the seeds, as with numpy.random.default_rng(seed)."
        )
    return answer


def _checked_gains(name: str, gains: Any, links: Links) -> list[np.ndarray]:
    gains = checked_array(f"{name}'s answer", gains, FLOAT, len(links.user)).copy()
    if not ((gains >= 0) & (gains <= 1e100)).all():
        raise InputError(f"{name} returned NaN, infinity or a gain below 0. Gains are not in dB.")
    return [gains]


def _checked_tasks(name: str, tasks: Any, drawn: Tasks) -> list[np.ndarray]:
    """The values of a user without a task are void, so the drawn ones stand in for bad ones."""
    if not isinstance(tasks, Tasks):
        raise InputError(f"{name} must return Tasks, not {type(tasks).__name__}.")
    users = len(drawn.x)
    name = f"For {users} users, {name[0].lower()}{name[1:]}"
    has_task = checked_array(f"{name}'s has_task", tasks.has_task, BOOL, users)
    found = [has_task.copy()]
    for field in ("x", "y", "bits", "cycles")[: 3 + (tasks.cycles is not None)]:
        values = checked_array(f"{name}'s {field}", getattr(tasks, field), FLOAT, users)
        is_size = field in ("bits", "cycles")
        fits = (values >= (1e-9 if is_size else -_LARGEST)) & (values <= _LARGEST)
        if (faulty := has_task & ~fits).any():
            raise InputError(
                f"{name} gave user {faulty.argmax()} a task whose {field} is "
                f"{values[faulty.argmax()]:g}. It must be finite{' and above 0' * is_size}."
            )
        found.append(np.where(fits, values, drawn.bits if is_size else getattr(drawn, field)))
    return found


_ROLES: dict[str, Any] = {
    "workload": ("tasks", _checked_tasks),
    "channel": ("gains", _checked_gains),
}
