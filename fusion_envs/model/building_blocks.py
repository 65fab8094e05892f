"""For method authors: scores of any choices or plan, and rounds sampled from a forecast."""

from typing import Annotated, Any, NamedTuple

import numpy as np

from fusion_envs.core.compiled import kernel
from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.records import documented, frozen
from fusion_envs.core.streams import as_key, fork
from fusion_envs.model.own_model import draw_own_step
from fusion_envs.model.step.equations import net_utility, payoffs, potential, slot_welfare
from fusion_envs.model.step.movement import WALKER
from fusion_envs.model.step.outcome import admit, checked_choices
from fusion_envs.model.step.slot import Drawn, Slot, checked_slot, drawn_at
from fusion_envs.model.step.tasks import Population, draw_step
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.market import Market, checked_market
from fusion_envs.model.trading.plan import Plan
from fusion_envs.model.world import DEVICE, draw_devices


@documented
class ChoiceScore(NamedTuple):
    """What comes of some choices in a slot."""

    profile: Annotated[np.ndarray, "(users,) the actions that take effect; 0 if turned away."]
    feasible: Annotated[bool, "Whether every choice takes effect (Eq. 25b and 25c)."]
    welfare: Annotated[float, "What it adds to `welfare`; with queues, if no more came (money)."]
    online_welfare: Annotated[float, "W(π), in which an MU's loss has no floor (money)."]
    potential: Annotated[float, "Eq. 23: W(π) less the prices (money)."]
    payoffs: Annotated[np.ndarray, "(users,) Eq. 21; 0 for a local task (money)."]


@documented
class PlanScore(NamedTuple):
    """What a plan costs and promises. Both figures are NaN unless it is feasible."""

    feasible: Annotated[bool, "Whether it keeps every rule."]
    fault: Annotated[str | None, "The first rule that it breaks."]
    fleet_cost: Annotated[float, "Driving, flight and upkeep (money)."]
    planned_welfare: Annotated[float, "Eq. 4 (money)."]


@documented
class SampledRound(NamedTuple):
    """Users and tasks as they might come, if the forecast is right.

    With queues, each slot is represented by its first step, with nothing in progress.
    """

    market: Annotated[Market, "The market whose forecast they are drawn from."]
    tasks: Annotated[np.ndarray, "(slots, users) as in `Slot`."]
    options: Annotated[np.ndarray, "(slots, users, 7) as in `Slot`."]

    def slots(self, plan: Plan) -> list[Slot]:
        """The round's slots under a plan, for any scheduler."""
        providers = frozen(deploy(checked_market(self.market), plan).providers)
        return list(map(Slot, self.tasks, self.options, providers))


def score_choices(slot: Slot, choices: Any, seed: int = 0) -> ChoiceScore:
    """Score an action for each user. A full provider admits in an order drawn from `seed`."""
    tasks, options, providers, _ = checked_slot(slot)
    choices = checked_choices(choices, tasks.shape)
    return ChoiceScore(*_score(tasks, options, providers, choices, as_key(seed)))


def score_plan(market: Market, plan: Plan) -> PlanScore:
    """Check and cost a plan, by the very rules that the environments apply."""
    market = checked_market(market)
    try:
        deployment = deploy(market, plan)
    except InputError as error:
        return PlanScore(
            feasible=False, fault=str(error), fleet_cost=np.nan, planned_welfare=np.nan
        )
    return PlanScore(
        feasible=True,
        fault=None,
        fleet_cost=deployment.cost,
        planned_welfare=deployment.planned_welfare,
    )


def sample_rounds(market: Market, count: int, seed: int) -> list[SampledRound]:
    """Rounds drawn from the market's forecast. They know nothing of the realised future."""
    market = checked_market(market)
    count = whole_number("count", count, 1)
    # Planners fork the same seed by AP, from 0 up, and by -1 and -2. So these start at -3.
    return [_sample_round(market, fork(as_key(seed), -3 - sample)) for sample in range(count)]


def _sample_round(market: Market, key: int) -> SampledRound:
    scenario = market.scenario
    drawn = Drawn.empty(scenario.slots, scenario.users)
    population = _population(market.parameters, market.sites, market.forecast, key, scenario.users)
    if scenario.has_own_model:
        for slot in range(scenario.slots):
            draw_own_step(
                market,
                is_sample=True,
                population=population,
                t=slot * scenario.steps_per_slot,
                drawn=Drawn(drawn.tasks[slot], drawn.has_task[slot], drawn.options[slot]),
            )
    else:
        _draw_first_steps(market.parameters, population, tuple(drawn))
    return SampledRound(market, frozen(drawn.tasks), frozen(drawn.options))


@kernel
def _score(
    tasks: np.ndarray, options: np.ndarray, providers: np.ndarray, choices: np.ndarray, key: int
) -> tuple[np.ndarray, bool, float, float, float, np.ndarray]:
    """The fields of a `ChoiceScore`."""
    profile = np.empty_like(choices)
    admit(options, providers, choices, key, profile)
    return (
        profile,
        (profile == choices).all(),
        net_utility(tasks, options, providers, profile),
        slot_welfare(tasks, options, providers, profile),
        potential(tasks, options, providers, profile),
        payoffs(tasks, options, providers, profile),
    )


@kernel
def _population(
    parameters: np.ndarray, sites: np.ndarray, forecast: np.ndarray, key: int, users: int
) -> Population:
    """Users with newly drawn devices, who gather as the forecast says."""
    devices = np.empty(users, DEVICE)
    draw_devices(parameters[0], fork(key, 0), devices)
    return Population(
        sites=sites.copy(),
        devices=devices,
        walkers=np.zeros(users, WALKER),
        expected=forecast.T.copy(),
        tasks_key=fork(key, 1),
        walk_key=fork(key, 2),
        seconds=0.0,
    )


@kernel
def _draw_first_steps(
    parameters: np.ndarray, population: Population, drawn: tuple[np.ndarray, ...]
) -> None:
    """Fill each row of `drawn` with the first step of a slot."""
    params = parameters[0]
    for slot in range(params.slots):
        draw_step(params, population, slot * params.steps_per_slot, drawn_at(drawn, slot))
