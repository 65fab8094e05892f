"""How users are served in the paper's game: each asks a provider for a seat.

The driver draws the tasks and moves the swarms, and leaves all that follows to `Seats`. With device
queues, `DeviceQueues` takes its place.
"""

import math

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.copies import StaysFrozen
from fusion_envs.core.records import Record, frozen, seal
from fusion_envs.core.streams import fork
from fusion_envs.engine.stepping.rounds import tally_for
from fusion_envs.engine.stepping.state import Arrays, Held, Outcome, Round, Step
from fusion_envs.model.flight import book_flight
from fusion_envs.model.providers import LOCAL, POOL, PROVIDER, SERVER, kind_of, place_of
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step.activity import BACKLOG, RUNNING, Activity, nothing_running
from fusion_envs.model.step.outcome import admit, tally_choices
from fusion_envs.model.step.queues import (
    RESULT,
    allow_for_backlogs,
    run_tasks,
    start_tasks,
    take_stock,
    update_hosts,
)
from fusion_envs.model.step.slot import OPTION, Drawn, Slot

_NOTHING_RUNNING = frozen(np.empty((0, 0), RUNNING))
_NO_BACKLOGS = frozen(np.empty((0, 0), BACKLOG))


class Seats(StaysFrozen):
    """The seats of a batch of episodes.

    Attributes:
        step, held, outcome: See `state.py`. There is no `step` before the first `offer`.
        step_seconds: The time between two choices. Without queues every task ends before the next.
    """

    step: Step

    def __init__(self, scenario: Scenario, episodes: int) -> None:
        self.step_seconds = scenario.step_seconds or math.inf
        self._is_extended = scenario.extended
        users = (episodes, scenario.users)
        providers = (episodes, scenario.providers)
        self.held = Held(running=nothing_running(*users), hosts=np.zeros(providers, PROVIDER))
        self.outcome = Outcome(
            polls=np.zeros(episodes, np.int64),
            profiles=np.empty(users, np.int64),
            first_refused=np.empty(providers, np.int64),
            results=np.empty(users, RESULT),
            net_utility=np.empty(episodes),
        )

    @property
    def net_utility(self) -> np.ndarray:
        return self.outcome.net_utility

    def go_on_from(self, held: Held) -> None:
        """The arrays change in play, so they are copied."""
        self.held = Held(held.running.copy(), held.hosts.copy())

    def offer(
        self,
        round_: Round,
        t: int,
        steps_left: int,
        drawn: Drawn,
        deployed: np.ndarray,
        swarms: np.ndarray,
    ) -> None:
        """Fill `step` with what the users can choose from in step t.

        Args:
            steps_left: Until the episode ends, this one included.
            deployed: (slots, episodes, providers) the round's providers, with all their seats.
        """
        tasks, has_task, options = seal(*drawn)
        if not self._is_extended:
            # Every user has a task and none is busy, so the options are just the drawn ones.
            providers = frozen(deployed[t])
            self.step = Step(
                tasks, has_task, options, providers, options, _NOTHING_RUNNING, _NO_BACKLOGS
            )
            return
        step = Step(
            tasks=tasks,
            has_task=has_task,
            options=np.empty(options.shape, OPTION),
            providers=np.empty(self.held.hosts.shape, PROVIDER),
            drawn=options,
            running=np.empty(tasks.shape, RUNNING),
            backlogs=np.empty(self.held.hosts.shape, BACKLOG),
        )
        _offer_free_seats(round_.parameters, t, steps_left, deployed, swarms, self.held[:], step[:])
        seal(step.options, step.providers, step.running, step.backlogs)
        self.step = step

    def slot(self, e: int, progress: float) -> Slot:
        """Episode e's part of the open step."""
        step = self.step
        slot = Slot(step.tasks[e], step.options[e], step.providers[e], progress)
        if self._is_extended:
            activity = Activity(step.drawn[e], step.running[e], step.backlogs[e], self.step_seconds)
            activity.has_task = step.has_task[e]
            slot.activity = activity
        return slot

    def play(
        self, round_: Round, t: int, is_last: bool, choices: np.ndarray, swarms: np.ndarray
    ) -> None:
        """Admit the users by checked choices, run the tasks, and fill `outcome`."""
        # The last step of an episode runs every task to its end.
        seconds = math.inf if is_last else self.step_seconds
        _play(round_[:], t, seconds, self.step[:], choices, self.held[:], swarms, self.outcome[:])


@kernel
def slot_of(step: Step, e: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return step.tasks[e], step.options[e], step.providers[e]


@kernel
def _offer_free_seats(
    parameters: np.ndarray,
    t: int,
    steps_left: int,
    deployed: np.ndarray,
    swarms: np.ndarray,
    held_arrays: Arrays,
    step_arrays: Arrays,
) -> None:
    """Complete step t, given the tasks in progress."""
    params = parameters[0]
    running, hosts = Held(*held_arrays)
    step = Step(*step_arrays)
    slot = t // params.steps_per_slot
    for e in range(len(hosts)):
        update_hosts(params, deployed[slot, e], hosts[e])
        take_stock(running[e], hosts[e], step.backlogs[e], step.providers[e])
        allow_for_backlogs(
            step.tasks[e], step.drawn[e], running[e], step.backlogs[e], step.options[e]
        )
        for j in range(running.shape[1]):
            step.running[e, j] = running[e, j]
        _fill_windows(params, t, steps_left, deployed, swarms, e, step.backlogs[e])


@kernel
def _fill_windows(
    params: Record,
    t: int,
    steps_left: int,
    deployed: np.ndarray,
    swarms: np.ndarray,
    e: int,
    backlogs: np.ndarray,
) -> None:
    """Say for how long each provider of episode e still admits tasks."""
    seconds_left = steps_left * params.step_seconds
    for p, backlog in enumerate(backlogs):
        if not backlog.seats:
            backlog.window = 0.0
        elif kind_of(p) == SERVER:
            backlog.window = seconds_left
        elif params.flight:  # A swarm admits until it must fly home.
            stay = params.step_seconds + swarms[e, place_of(p)].spare
            backlog.window = min(stay, seconds_left)
        else:  # A pool admits until its contract ends.
            end = t // params.steps_per_slot
            while end < len(deployed) and deployed[end, e, p].seats:
                end += 1
            backlog.window = (end * params.steps_per_slot - t) * params.step_seconds


@kernel
def _play(
    round_arrays: Arrays,
    t: int,
    seconds: float,
    step_arrays: Arrays,
    choices: np.ndarray,
    held_arrays: Arrays,
    swarms: np.ndarray,
    outcome_arrays: Arrays,
) -> None:
    """Admit the users, and run all tasks for so many seconds."""
    round_ = Round(*round_arrays)
    step = Step(*step_arrays)
    running, hosts = Held(*held_arrays)
    outcome = Outcome(*outcome_arrays)
    params = round_.parameters[0]
    slot = t // params.steps_per_slot
    for e in range(len(choices)):
        tally = tally_for(round_arrays, e, t)
        utility_before = tally.net_utility
        problem = slot_of(step, e)
        tasks, options, providers = problem
        profile, results = outcome.profiles[e], outcome.results[e]

        order_key = fork(round_.keys[e].admission, t)
        first_refused = admit(options, providers, choices[e], order_key, profile)
        for p in range(len(first_refused)):
            outcome.first_refused[e, p] = first_refused[p]
        tally_choices(problem, step.has_task[e], choices[e], profile, outcome.polls[e], tally)
        outcome.polls[e] = 0

        start_tasks(tasks, options, profile, running[e], results)
        if not len(step.backlogs):  # Else `_offer_free_seats` has done this.
            update_hosts(params, providers, hosts[e])
        run_tasks(params, seconds, running[e], hosts[e], results, tally)
        _count_tasks(step.has_task[e], tasks, profile, results, round_.counts[e, slot])
        if params.flight:
            _book_swarms(params, tasks, profile, hosts[e], results, swarms[e], tally)
        outcome.net_utility[e] = tally.net_utility - utility_before


@kernel
def _count_tasks(
    has_task: np.ndarray,
    tasks: np.ndarray,
    profile: np.ndarray,
    results: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Count each user's tasks in the slot, and those that were served or timely, for fairness."""
    for j, count in enumerate(counts):
        is_local = profile[j] == LOCAL
        count.tasks += has_task[j]
        count.served += not is_local
        # Unlike `and`, `&` needs no branch, which would often be mispredicted.
        count.timely += has_task[j] & is_local & (tasks[j].local_seconds <= tasks[j].deadline)
        has_ended_remotely = not math.isnan(results[j].latency)
        count.timely += has_ended_remotely & (not results[j].late)


@kernel
def _book_swarms(
    params: Record,
    tasks: np.ndarray,
    profile: np.ndarray,
    hosts: np.ndarray,
    results: np.ndarray,
    swarms: np.ndarray,
    tally: Record,
) -> None:
    """Add the swarms' flight to the tally, and give each its part of the step's welfare."""
    book_flight(params, swarms, tally)
    has_paid_upkeep = np.zeros(len(swarms), np.bool_)
    for j, result in enumerate(results):
        if result.host < 0 or kind_of(result.host) != POOL:
            continue
        k = place_of(result.host)
        host = hosts[result.host]
        costs = 0.0
        if profile[j] != LOCAL:  # The task is new, and its computing is paid for at once.
            costs += host.cycle_cost * tasks[j].cycles
            swarms[k].served += 1
        if not has_paid_upkeep[k]:  # A provider has upkeep once in a step in which it works.
            costs += host.upkeep
            has_paid_upkeep[k] = True
        swarms[k].welfare += result.money - costs
