"""An upper bound on the welfare of any scheduler, even one that knows every task to come.

Each task is valued and timed as if it were alone at its provider, which can only flatter it. The
limit on each provider's seats in each step is then replaced by a Lagrange price, so that each user
picks its own tasks by dynamic programming. Any prices give a bound; subgradient steps lower it.
"""

import numpy as np

from fusion_envs import InputError, Scenario, load_planner
from fusion_envs.core import episode_seeds, kernel, record_type, whole_number
from fusion_envs.data import TraceLike
from fusion_envs.engine import Driver, ForecasterLike, PlannerLike, ScenarioLike, Simulation
from fusion_envs.model import ACTIONS, Deployment, is_open, latency, steps_held, utility

MAX_TASKS, ITERATIONS = 10_000_000, 150

_CHOICE = record_type(user="i4", provider="i4", step="i4", end="i4 The step after it", value="f8")


def hindsight_bound(
    planner: PlannerLike = "off-aic2",
    *,
    forecaster: ForecasterLike = "pro-lnn",
    scenario: ScenarioLike = "queues",
    trace: TraceLike = None,
    split: str = "test",
    episodes: int = 10,
    seed: int = 0,
) -> list[float]:
    """For each episode of `rollout` with these arguments, a `welfare` that no scheduler passes."""
    simulation, method = Simulation(scenario, trace, split, forecaster), load_planner(planner)
    check_size(simulation.scenario)
    seeds, bounds = episode_seeds(seed, whole_number("episodes", episodes, 1)), []
    for episode in map(simulation.episode, seeds):
        driver, total = Driver([episode]), 0.0
        while not episode.done:
            deployment = episode.deployed(method)
            total += round_bound(driver, deployment) - deployment.cost
            driver.close_round([deployment])
        bounds.append(total)
    return bounds


def check_size(scenario: Scenario) -> None:
    if scenario.flight:
        raise InputError("No bound holds with flight: a pilot may answer what the scheduler does.")
    if (tasks := scenario.users * scenario.slots * scenario.steps_per_slot) > MAX_TASKS:
        raise InputError(
            f"The hindsight bound is for up to {MAX_TASKS:,} tasks in a round, not {tasks:,}."
        )


def round_bound(driver: Driver, deployment: Deployment) -> float:
    """Bounds the net utility of the tasks admitted in a round, for a driver that has played none.

    Seats and users count as free again when the round ends, which keeps it a bound.
    """
    check_size(scenario := driver.scenario)
    more_rounds = driver.episodes[0].round + 1 < scenario.rounds
    choices = np.concatenate(
        [
            _choices(*slot[:3], t, driver.steps, driver.seats.step_seconds, more_rounds)
            for t, slot in enumerate(driver.preview(deployment))
        ]
    )
    choices = choices[np.argsort(choices["user"], kind="stable")]
    seats = deployment.providers["seats"].max(axis=0)  # A pool keeps its tasks after its window.
    return _least_dual(choices, seats, driver.steps) if len(choices) else 0.0


@kernel
def _choices(
    tasks: np.ndarray,
    options: np.ndarray,
    providers: np.ndarray,
    t: int,
    steps: int,
    step_seconds: float,
    more_rounds: bool,
) -> np.ndarray:
    choices, count = np.empty(options.size, _CHOICE), 0
    for j, task in enumerate(tasks):
        for action in range(1, ACTIONS):
            option, choice = options[j, action], choices[count]
            if is_open(option, providers):
                provider, left = providers[option.provider], (steps - t) * step_seconds
                seconds = latency(task, option, provider, task.weight)
                if more_rounds and seconds > left:  # A faster pool may take it over then.
                    seconds = max(left, option.uplink)
                choice.user, choice.provider, choice.step = j, option.provider, t
                choice.end = min(steps, t + steps_held(task, seconds, step_seconds))
                choice.value = utility(task, option, seconds) - provider.cycle_cost * task.cycles
                count += choice.value > 0
    return choices[:count].copy()


@kernel
def _least_dual(choices: np.ndarray, seats: np.ndarray, steps: int) -> float:
    prices, least = np.zeros((len(seats), steps)), np.inf
    scale = np.array([c.value / (c.end - c.step) for c in choices]).mean()
    for iteration in range(ITERATIONS):
        held = np.zeros(prices.shape)
        total = _best_picks(choices, prices, held)
        rate = scale / (2 + iteration) ** 0.75
        for p, t in np.ndindex(prices.shape):
            total += prices[p, t] * seats[p]
            excess = (held[p, t] - seats[p]) / max(seats[p], held[p, t], 1)
            prices[p, t] = max(0.0, prices[p, t] + 2 * rate * excess)
        least = min(least, total)
    return least


@kernel
def _best_picks(choices: np.ndarray, prices: np.ndarray, held: np.ndarray) -> float:
    """What all users earn at these prices, each by its best picks. Adds their seats to `held`."""
    steps, total, last = prices.shape[1], 0.0, len(choices) - 1
    paid = np.zeros((len(prices), steps + 1))
    for p in range(len(prices)):
        paid[p, 1:] = np.cumsum(prices[p])
    onward, picks = np.zeros(steps + 1), np.empty(steps, np.int64)
    while last >= 0:
        user = choices[last].user
        for t in range(steps - 1, -1, -1):
            onward[t], picks[t] = onward[t + 1], -1
            while last >= 0 and choices[last].user == user and choices[last].step == t:
                choice = choices[last]
                cost = paid[choice.provider, choice.end] - paid[choice.provider, t]
                if choice.value - cost + onward[choice.end] > onward[t]:
                    onward[t], picks[t] = choice.value - cost + onward[choice.end], last
                last -= 1
        total, t = total + onward[0], 0
        while t < steps:
            end = t + 1 if picks[t] < 0 else choices[picks[t]].end
            for later in range(t, end if picks[t] >= 0 else t):
                held[choices[picks[t]].provider, later] += 1
            t = end
    return total
