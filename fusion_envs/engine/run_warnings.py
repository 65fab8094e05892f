"""Signs that a run would mean nothing, each with what to change."""

import copy
import warnings
from collections.abc import Iterator
from itertools import islice
from statistics import fmean
from typing import Any

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.data.trace import Trace
from fusion_envs.engine.driver import Driver
from fusion_envs.engine.setting_warnings import warnings_about_settings
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.model.building_blocks import sample_rounds
from fusion_envs.model.demand import own_series
from fusion_envs.model.providers import SERVER, place_of, provider_at
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.step.equations import latency, utility
from fusion_envs.model.step.outcome import find_unseated
from fusion_envs.model.step.slot import Slot, is_open
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.plan import Plan

PROBES, PROBED_SLOTS, ENOUGH_TASKS, MOST_PROBED_TASKS = 30, 4, 500, 200_000
LATE_SHARE = 0.05
"""From this share of the welfare on, hopeless tasks can change the order of the schedulers."""
USEFUL_SHARE = 0.15
"""Of the overload that ESs report, at least this must be users who find no seat at any ES."""
_NOT_WORTH_IT = (
    "No task is worth offloading. Check the units: a gain is the SNR at 1 W, a size is in bits, "
    "and a price is for one task."
)
_NO_TRADE = (
    "Every AP asks more than any ES bids, so there is no contract and no gain. Raise price, or "
    "lower what UAVs cost: energy_cost, their powers and upkeep, or their time for a task."
)


class RunWarning(UserWarning):
    """The run will work, but its numbers will say little."""


def warn_about_run(simulation: Simulation, only_of_files: bool = False) -> None:
    """Environments probe only what a user brought: an empty market can be a fair test."""
    scenario, trace = simulation.scenario, simulation.trace
    is_own = scenario.sites or scenario.has_own_model or trace.source or trace.step_hours != 1
    probes = is_own or not only_of_files
    for doubt in warnings_about(simulation) if probes else warnings_about_settings(scenario):
        warnings.warn(doubt, RunWarning, stacklevel=3)


def warnings_about(simulation: Simulation) -> Iterator[str]:
    yield from warnings_about_settings(simulation.scenario)  # Before any probe, which may be slow.
    probe = copy.copy(simulation)
    probe.foresees = True  # A perfect forecast costs no forecaster's time.
    doubts = (
        _about_offloading(probe) or _about_the_market(probe),
        _about_samples(probe),
        _about_late_sites(simulation),
        about_the_step(simulation.forecaster, simulation.trace),
    )
    yield from filter(None, doubts)


def about_the_step(forecaster: object, trace: Trace) -> str | None:
    learned = getattr(forecaster, "step_hours", None)
    if not learned or abs(trace.step_hours / learned - 1) < 0.05:
        return None
    resample = 'Resample the trace to "1h", train' if trace.step_hours < learned else "Train"
    return (
        f"The shipped forecasters learned from steps of an hour, and the trace's is "
        f"{60 * trace.step_hours:.3g} minutes. They may then lose to persistence. {resample} one "
        "on it with `fusion forecast --out DIR`, or use the forecaster 'linear'."
    )


def _about_late_sites(simulation: Simulation) -> str | None:
    scenario, trace = simulation.scenario, simulation.trace
    if scenario.site_series != "own" or simulation.foresees:
        return None
    later = range(trace.rows("train").stop, len(trace.values))
    late = [trace.names[n] for n in own_series(scenario, trace) if int(trace.starts[n]) in later]
    if not late:
        return None
    return (
        f"The loads of {', '.join(map(repr, late))} start after the training part, so they have no "
        "scale and their forecasts stay near 0. Leave these sites out, or start the trace later."
    )


def _unaided(episode: Episode) -> Iterator[Slot]:
    return Driver([episode]).preview(deploy(episode.market, Plan.of()))


def _about_offloading(probe: Simulation) -> str | None:
    """A user's positions, gains or prices may be in another unit, or its deadlines too short."""
    scenario, in_reach, pays, worth = probe.scenario, False, False, np.zeros(2)
    steps = (slot for seed in range(3) for slot in islice(_unaided(probe.episode(seed)), PROBES))
    for count, slot in enumerate(steps, start=1):
        providers, prices = slot.options["provider"], slot.providers["price"]
        posted = prices[provider_at(place_of(providers), SERVER)]  # Also where only UAVs serve.
        pays |= ((providers >= 0) & (slot.options["value"] > posted)).any()
        in_reach |= bool((providers >= 0).any())
        worth += _worth_of_seats(*slot[:3])
        if count * scenario.users > (ENOUGH_TASKS if pays else MOST_PROBED_TASKS):
            break
    if not in_reach:
        return (
            "No user with a task has an open link. Positions must be in the sites' metres, and a "
            "link needs a gain above 0 and an SNR of min_snr_db."
        )
    if worth[1] > LATE_SHARE * worth[0]:
        return (
            f"About {worth[1] / worth[0]:.0%} of the welfare is energy that MUs save by sending "
            "tasks which cannot be in time (Eq. 17). The reference schedulers take these for a "
            "loss, so even uniform play can beat them. Raise machine_deadline, or lower "
            "machine_bits or energy_value."
        )
    return None if pays else _NOT_WORTH_IT


def _about_samples(probe: Simulation) -> str | None:
    """A workload that goes by the step alone tells planners the future."""
    scenario, foreseen = probe.scenario, {"x", "y", "bits", "cycles", "has_task"}
    if scenario.workload is None or scenario.flight:
        return None
    for episode in map(probe.episode, range(3)):
        step = scenario.steps_per_slot
        real = [*islice(_unaided(episode), 0, PROBED_SLOTS * step, step)]
        sampled = sample_rounds(episode.market, 1, episode.seed)[0].slots(Plan.of())[: len(real)]
        one, other = ([_drawn(slot) for slot in slots] for slots in (real, sampled))
        for name in [*foreseen]:
            comes, guess = (np.array([drawn[name] for drawn in own]) for own in (one, other))
            if (comes == comes[0]).all() or (comes != guess).any():
                foreseen.remove(name)
        if not foreseen:
            return None
    return (
        f"The workload's samples equal what then comes, in {', '.join(sorted(foreseen))}. So "
        "planners that sample, such as lookahead and reserve, know the future. Choose your rows by "
        "moment.episode_seed, or answer otherwise if moment.is_sample."
    )


def _drawn(slot: Slot) -> dict[str, Any]:
    """A user out of reach has no say in a plan, so it counts as one without a task."""
    has_task = (slot.options["provider"] >= 0).any(axis=1)
    fields = {name: slot.tasks[name] * has_task for name in ("x", "y", "bits", "cycles")}
    return fields | {"has_task": has_task}


def _about_the_market(probe: Simulation) -> str | None:
    scenario, counts, tasks, trades = probe.scenario, np.zeros(2), 0, False
    if scenario.flight or not scenario.agent_pairs:
        return None
    active_users = []
    for episode in map(probe.episode, range(PROBES)):
        market = episode.market
        active_users.append(market.forecast.sum(axis=0).mean())
        if market.requests["demand"].any():
            trades |= market.bids[market.requests["demand"] > 0].max() >= market.asks.min()
            if scenario.queues:  # Held seats overload an ES in other ways than are counted here.
                return None if trades else _NO_TRADE
            counts += _overload_and_unseated(episode)
            tasks += scenario.users * scenario.slots
        if counts[0] > 300 or tasks > MOST_PROBED_TASKS:
            break
    sizes = _users_against_seats(scenario, fmean(active_users))
    raised = "arrival" if scenario.arrival < 1 else "human_users and machine_users"
    fewer = "keep fewer sites (a box, or busiest_sites)" if scenario.sites else "have fewer ESs"
    remedy = f"Raise {raised}, lower server_seats, or {fewer}"
    if not tasks:
        return f"No ES requests UAVs, so there is no contract and no gain: {sizes}. {remedy}."
    if not trades:
        return _NO_TRADE
    if counts[1] < USEFUL_SHARE * counts[0]:
        return (
            f"The sites cover each other, so contracts will go unused and their gain may be "
            f"negative: an overloaded ES's users find seats at its neighbours, as {sizes}. "
            f"{remedy}; or lower coverage from {scenario.coverage:g} m."
        )
    return None


def _users_against_seats(scenario: Scenario, active_users: float) -> str:
    """`active_users` is the mean number that have a task in a step."""
    usual = fmean(scenario.server_seats)
    given = scenario.site_seats or [None] * scenario.edge_servers
    seats = sum(usual if count is None else count for count in given)
    users = f"{scenario.users:,} users"
    if scenario.sporadic:
        users = f"about {active_users:,.0f} users with a task, of {scenario.users:,},"
    return f"{users} meet about {seats:,.0f} seats at {scenario.edge_servers} ESs"


def _overload_and_unseated(episode: Episode) -> tuple[float, int]:
    market, count = episode.market, 0
    overload = (market.forecast - market.sites["seats"][:, None]).clip(0).sum()
    for slot in _unaided(episode):
        in_reach = slot.options["provider"].max(axis=1) >= 0
        find_unseated(in_reach, slot.options, slot.providers, unseated := np.empty_like(in_reach))
        count += unseated.sum()
    return overload, count


@kernel
def _worth_of_seats(tasks: np.ndarray, options: np.ndarray, providers: np.ndarray) -> np.ndarray:
    """What the seats earn if each user in turn takes its best, and the part of that from tasks
    which W(π) counts as a loss. Those come last, so they get only the seats that are left."""
    free, worth = np.array([provider.seats for provider in providers]), np.zeros(2)
    seated = np.zeros(len(tasks), np.bool_)
    for hopeless in range(2):
        for j in range(len(tasks)):
            if seated[j]:
                continue
            task, best, most = tasks[j], -1, 0.0
            for option in options[j]:
                if is_open(option, providers) and free[option.provider]:
                    provider = providers[option.provider]
                    seconds = latency(task, option, provider, task.weight)
                    in_w = option.value - task.urgency * (seconds - option.uplink)
                    value = utility(task, option, seconds) if hopeless else in_w
                    value -= provider.cycle_cost * task.cycles
                    best, most = (option.provider, value) if value > most else (best, most)
            if best >= 0:
                free[best], seated[j] = free[best] - 1, True
                worth[0] += most
                if hopeless:
                    worth[1] += most
    return worth
