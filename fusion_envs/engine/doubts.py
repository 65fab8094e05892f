"""Signs that a run would mean nothing, each with what to change."""

import copy
import warnings
from itertools import islice

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.data.trace import Trace
from fusion_envs.engine.driver import Driver
from fusion_envs.engine.simulation import Episode, Simulation
from fusion_envs.model.demand import own_series
from fusion_envs.model.deployment import deploy
from fusion_envs.model.plan import Plan
from fusion_envs.model.slot import ACTIONS

PROBES, MOST_PROBED_TASKS = 30, 200_000
USEFUL_SHARE = 0.15
"""Of the overload that ESs report, at least this must be users who find no seat at any ES."""


class RunWarning(UserWarning):
    """The run will work, but its numbers will say little."""


def warn_of_doubts(simulation: Simulation, only_of_files: bool = False) -> None:
    """Environments question only what a user brought: an empty market can be a fair test."""
    is_own = (
        simulation.scenario.sites or simulation.trace.source or simulation.trace.step_hours != 1
    )
    for doubt in doubts_about(simulation) if is_own or not only_of_files else ():
        warnings.warn(doubt, RunWarning, stacklevel=3)


def doubts_about(simulation: Simulation) -> list[str]:
    doubts = (
        _about_offloading(simulation) or _about_the_market(simulation),
        _about_late_sites(simulation),
        about_the_step(simulation.forecaster, simulation.trace),
    )
    return [doubt for doubt in doubts if doubt]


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


def _about_offloading(simulation: Simulation) -> str | None:
    """A user's positions, gains or prices may be in another unit than they should."""
    scenario, probe = simulation.scenario, copy.copy(simulation)
    if not (scenario.has_own_model or scenario.site_prices):
        return None
    probe.foresees, in_reach = True, False
    for episode in map(probe.episode, range(3)):
        for slot in islice(Driver([episode]).preview(deploy(episode.market, Plan.of())), PROBES):
            providers, prices = slot.options["provider"], slot.providers["price"]
            if (slot.mask & (providers >= 0) & (slot.options["value"] > prices[providers])).any():
                return None
            in_reach |= bool((providers >= 0).any())
    if not in_reach:
        return "No user with a task is in any cell. Positions must be in the sites' metres."
    return (
        "No task is worth offloading. Check the units: a gain is the SNR at 1 W, a size is in "
        "bits, and a site's price is for one task."
    )


def _about_the_market(simulation: Simulation) -> str | None:
    """Looks at a few episodes under a perfect forecast, which costs no forecaster's time."""
    scenario, probe = simulation.scenario, copy.copy(simulation)
    if not scenario.agent_pairs:
        return None
    probe.foresees, counts, tasks = True, np.zeros(2), 0
    for episode in map(probe.episode, range(PROBES)):
        if episode.market.requests["demand"].any():
            if scenario.queues:  # Held seats overload an ES in other ways than are counted here.
                return None
            counts += _overload_and_unseated(episode)
            tasks += scenario.users * scenario.slots
        if counts[0] > 300 or tasks > MOST_PROBED_TASKS:
            break
    fewer = "keep fewer sites (a box, or busiest_sites)" if scenario.sites else "have fewer ESs"
    remedy = f"Raise human_users and machine_users, lower server_seats, or {fewer}"
    usual = np.mean(scenario.server_seats)
    seats = sum(own or usual for own in scenario.site_seats or [None] * scenario.edge_servers)
    sizes = f"{scenario.users:,} users meet about {seats:,.0f} seats at {scenario.edge_servers} ESs"
    if not tasks:
        return f"No ES requests UAVs, so there is no contract and no gain: {sizes}. {remedy}."
    if counts[1] < USEFUL_SHARE * counts[0]:
        return (
            f"The sites cover each other, so contracts will go unused and their gain may be "
            f"negative: an overloaded ES's users find seats at its neighbours, as {sizes}. "
            f"{remedy}; or lower coverage from {scenario.coverage:g} m."
        )
    return None


def _overload_and_unseated(episode: Episode) -> tuple[float, int]:
    market, unseated = episode.market, 0
    overload = (market.forecast - market.sites["seats"][:, None]).clip(0).sum()
    for slot in Driver([episode]).preview(deploy(market, Plan.of())):
        unseated += _unseated(slot.options, slot.providers)
    return overload, unseated


@kernel
def _unseated(options: np.ndarray, providers: np.ndarray) -> int:
    """The users with a task who get no seat, if each in turn takes the emptiest ES in reach."""
    free, unseated = np.array([provider.seats for provider in providers]), 0
    for j in range(len(options)):
        best = options[j, 1].provider
        for action in range(3, ACTIONS, 2):
            p = options[j, action].provider
            best = p if p >= 0 and free[p] > free[best] else best
        if best >= 0:
            unseated += free[best] == 0
            free[best] = max(0, free[best] - 1)
    return unseated
