"""Few-line rivals of three reference rules, and whether an episode's length changes the order.

Usage: rivals.py seat-price|reserve|lookahead

Constants were chosen on the training split. Ratios are paired, on the test episodes of seed 0.
No planner here makes a late stop, so `default`, `city` and `day` also stand for suite 2's
`coordination`, `routes` and `memory`.
"""

import sys

import numpy as np

from fusion_baselines import Reserve, Swap
from fusion_baselines.planners.insertion import insert_stops
from fusion_baselines.planners.lookahead import SampledRounds, _best_beside
from fusion_baselines.planners.unmet import unmet_demand
from fusion_baselines.schedulers.holding import search
from fusion_envs import Plan, Schedule, rollout
from fusion_envs.core import fork
from fusion_envs.model import checked_activity, checked_slot, steady_prices
from fusion_train.statistics import ratio


class Repriced:
    """This is `seat-price` with the seats' prices halved and the users' raised by 15%."""

    def schedule(self, slot, seed):
        drawn, running, backlogs, step = checked_activity(slot)
        tasks, options, providers, _ = checked_slot(slot)
        seat_prices, user_prices = steady_prices(tasks, drawn, backlogs, step)
        prices = (0.5 * seat_prices, 1.15 * user_prices)
        profile, sweeps = search((tasks, options, providers), running, backlogs, prices, step)
        return Schedule(profile, polls=1 + sweeps)


class FlatSwap:
    """This is `swap`, but a task pays 45 for each further step, as if it shared with five more."""

    def schedule(self, slot, seed):
        options = slot.options.copy()
        speeds = slot.providers["speed"][options["provider"]].clip(min=1)
        seconds = options["uplink"] + 6 * slot.tasks["cycles"][:, None] / speeds
        options["value"] -= 45 * np.floor(seconds.clip(max=1000) / slot.activity.step_seconds)
        return Swap().schedule(slot._replace(options=options), seed)


class FlatReserve:
    """This is `reserve` with no outlook. A seat costs 105, and nothing in the last round."""

    def plan(self, market, seed):
        is_last = len(market.earlier_plans) == market.scenario.rounds - 1
        return inserted(market, unmet_demand(market, 8, seed), 0.0 if is_last else 105.0)


class SimulatedReserve:
    """This is `reserve` at 85% of its price, followed by one pass of `lookahead` at that price."""

    def plan(self, market, seed):
        if not (market.fleet["uavs"].any() and market.requests["demand"].any()):
            return Plan.of()
        unmet = unmet_demand(market, 16, seed)
        price = 0.85 * Reserve()._seat_price(market, unmet, market.outlook, market.returning, seed)
        return improved(market, unmet, price, 1, seed)


class DampedLookahead:
    """This is `lookahead` from `reserve`'s routes, with four passes that average their prizes."""

    def plan(self, market, seed):
        return improved(market, unmet_demand(market, 16, seed), 0.0, 4, seed)


class ChargedRounds(SampledRounds):
    """Sampled rounds in which a seat has a price, and each pass keeps half of the last prizes."""

    def __init__(self, market, price, seed):
        super().__init__(market, 4, seed)
        self.price = price
        self.gains = None

    def pool_gains(self, plan, sites, seats, speeds):
        gains = super().pool_gains(plan, sites, seats, speeds) - self.price * seats[:, None]
        self.gains = gains if self.gains is None else (gains + self.gains) / 2
        return self.gains

    def welfare(self, plan):
        seats = plan.contracts[:, 2] @ self._market.fleet["uav_seats"][plan.contracts[:, 0]]
        return super().welfare(plan) - self.price * seats


def inserted(market, unmet, price):
    return Plan(insert_stops(market.arrays, unmet, price * market.fleet["uav_seats"], 0.0, 0)[0])


def improved(market, unmet, price, passes, seed):
    rounds = ChargedRounds(market, price, seed)
    plans = [inserted(market, unmet, price)]
    for n in range(passes):
        plans.append(_best_beside(plans[-1], market, rounds, fork(seed, n)))
    return max(plans, key=rounds.welfare)


def compare(role, methods, title, episodes, **scenario):
    """Print each method's mean, and its ratios to the first method and to `pretrained-ppo`."""
    metric = "welfare" if role == "scheduler" else "gain"
    scores = {}
    for method in methods:
        played = rollout(**{role: method}, scenario=scenario, split="test", episodes=episodes)
        name = method if isinstance(method, str) else type(method).__name__
        scores[name] = np.array([[episode[metric] for episode in played]])
    print(f"\n{title}, {episodes} episodes: {metric}, ÷ {methods[0]}, ÷ pretrained-ppo")
    for name, score in scores.items():
        ratios = [ratio(score, scores[other]) for other in (methods[0], "pretrained-ppo")]
        cells = [f"{r.mean:.3f} [{r.low:.3f}, {r.high:.3f}]" if r else "unclear" for r in ratios]
        print(f"  {name:17}{score.mean():11,.0f}", *cells, sep="   ", flush=True)


LEARNERS = ["pretrained-ppo", "pretrained-dqn"]
MEMORY = {"base": "queues", "energy_value": 0, "slots": 3}
SURPRISES = {"outage": 0.08, "crowd": 0.04}
FADING = {"shadowing_db": 6, "rician_k": 1, "terrain": "urban", "min_snr_db": 0}

if __name__ == "__main__":
    if sys.argv[1:] == ["seat-price"]:
        methods = ["seat-price", Repriced(), FlatSwap(), "swap", "pretrained-gnn", *LEARNERS]
        shift = dict(MEMORY, step_seconds=2, human_users=120, machine_users=100)
        compare("scheduler", methods, "queues", 6, base="queues")
        compare("scheduler", methods, "memory", 10, **MEMORY)
        compare("scheduler", methods, "shift", 10, **shift, **SURPRISES, **FADING)
        compare("scheduler", methods, "queues, 1 slot", 10, base="queues", slots=1)
        compare("scheduler", methods, "queues, 2 rounds of 7", 4, base="queues", rounds=2, slots=7)
    elif sys.argv[1:] == ["reserve"]:
        methods = ["reserve", FlatReserve(), "off-aic2", *LEARNERS]
        compare("planner", [*methods, SimulatedReserve()], "day", 30, base="day")
        for rounds, episodes in [(4, 16), (7, 10), (13, 10), (24, 6)]:
            compare("planner", methods, f"{rounds} rounds", episodes, base="day", rounds=rounds)
        compare("planner", methods, "16 rounds of 3 slots", 8, base="day", rounds=16, slots=3)
    elif sys.argv[1:] == ["lookahead"]:
        methods = ["lookahead", DampedLookahead(), "off-aic2", *LEARNERS]
        shift = {"human_users": 200, "machine_users": 120, "edge_servers": 20, "agent_pairs": 12}
        compare("planner", methods, "default", 40)
        compare("planner", methods, "city", 20, base="city")
        compare("planner", methods, "shift", 10, map_side=1500, **shift, **SURPRISES)
        compare("planner", methods, "default, 4 slots", 12, slots=4)
        compare("planner", methods, "default, 3 rounds", 8, rounds=3)
    else:
        sys.exit(__doc__)
