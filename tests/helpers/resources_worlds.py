"""Scenarios with device queues, and ways to play them, that several test files use."""

from typing import NamedTuple

import numpy as np

from fusion_envs import Tasks, load_scenario

SMALL = load_scenario("resources", users=8, slots=3, slot_seconds=10, bandwidth=6e6)
FLYING = SMALL.replace(flight=True, agent_pairs=2, server_seats=1)
"""The ESs have so few seats that `chase` takes off."""
KINDS_OF_ACTION = ("box", "hybrid", "discrete")
RULES = ("local", "nearest", "uniform", "fastest", "lyapunov", "least-cost")

PAPER = load_scenario(
    "resources",
    human_users=2,
    machine_users=0,
    edge_servers=2,
    sites=[(0, 0), (100, 0)],
    slots=1,
    slot_seconds=20,
    user_speed=None,
    time_value=1,
    human_target=8,
    local_speed=1e9,
    local_power=2,
    radio_power=1,
    bandwidth=1e6,
    server_speed=4e9,
    energy_cost=0,
    provider_upkeep=0,
)
"""Round numbers. With `SteadyChannel`, a lone sender uploads 2 Mbit/s, at 1 W."""


class Arrival(NamedTuple):
    """A task, and what its user does with it. Action 1 leads to ES 0, and action 3 to ES 1."""

    step: int
    megabits: float
    gigacycles: float
    action: int = 0
    share: float = 1.0
    user: int = 0


class ScriptedWorkload:
    """Only these tasks arrive, and all users stand 10 m from the first site of `PAPER`."""

    def __init__(self, arrivals):
        self.arrivals = arrivals

    def tasks(self, drawn, moment, seed):
        users = len(drawn.x)
        has_task = np.zeros(users, bool)
        bits = np.full(users, 1e6)
        cycles = np.full(users, 1e9)
        for arrival in self.arrivals:
            if arrival.step == moment.step:
                has_task[arrival.user] = True
                bits[arrival.user] = 1e6 * arrival.megabits
                cycles[arrival.user] = 1e9 * arrival.gigacycles
        return Tasks(has_task, np.full(users, 10.0), np.zeros(users), bits, cycles)


class SteadyChannel:
    """Every link has an SNR of 3 at 1 W, until the step in which all of them close."""

    def __init__(self, closing_step=np.inf):
        self.closing_step = closing_step

    def gains(self, links, moment, seed):
        return np.full(len(links.user), 3.0 * (moment.step < self.closing_step))


def sampled_actions(env):
    return {agent: env.action_space(agent).sample() for agent in env.agents}


def random_steps(env, seed=0):
    """Reset, and yield what each step returns under random actions. The seed fixes both."""
    env.reset(seed=seed)
    for j, agent in enumerate(env.agents):
        env.action_space(agent).seed(1000 * seed + j)
    while env.agents:
        yield env.step(sampled_actions(env))


def metrics_under(env, method, seed=0):
    """The metrics of an episode in which the agents do as the method would."""
    env.reset(seed=seed)
    while env.agents:
        *_, infos = env.step(env.consult(method))
    return infos[env.possible_agents[0]]["metrics"]


class OutcomeRecorder:
    """A reward of nothing, which keeps each step's outcome."""

    def __init__(self):
        self.outcomes = []

    def __call__(self, outcome):
        self.outcomes.append(outcome)
        return np.zeros(outcome.utility.shape)
