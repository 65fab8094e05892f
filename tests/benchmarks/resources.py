"""The figures on device queues that no study gives. Name the part to run.

speed: `ResourcesBatch` beside `OnlineBatch`, at ten times the size, and with batteries.
transfer FOLDER: `pretrained-ppo` at another size, at other lengths, and in the town whose
    sites.csv and counts.csv are in the folder.
sides: what pilots that stop flying cost on `joint`.
field: what each pilot costs on `field`, at two lengths of episode.
"""

import os

os.environ["OMP_NUM_THREADS"] = "1"

import sys
import time
from pathlib import Path
from statistics import median

import numpy as np

from fusion_envs import (
    OnlineBatch,
    ResourcesBatch,
    load_pilot,
    load_scenario,
    rollout,
    steer_by_headings,
)
from fusion_train.statistics import ratio

RANDOM = np.random.default_rng(0)


def seconds_for_an_episode(batch, actions):
    started = time.process_time()
    for step in range(batch.episode_steps):
        batch.step(actions[step % len(actions)])
    return time.process_time() - started


def resources_batch(envs, factor=1, extensions=()):
    """With `factor` times the users and sites, at the same density."""
    size = {"users": 40 * factor, "edge_servers": 4 * factor, "map_side": 400 * factor**0.5}
    batch = ResourcesBatch(envs, extensions=extensions, **size)
    return batch, RANDOM.uniform(-1, 1, (10, envs, batch.num_users, 10)).astype(np.float32)


def speed():
    """The runs take turns, as the machine's speed varies."""
    runs = {
        "online": (OnlineBatch(16), RANDOM.integers(7, size=(10, 16, 120))),
        "resources": resources_batch(16),
        "ten times": resources_batch(16, factor=10),
        "batteries": resources_batch(16, extensions=["batteries"]),
        "batteries, ten times": resources_batch(16, factor=10, extensions=["batteries"]),
    }
    rates = {name: [] for name in runs}
    for batch, actions in runs.values():
        batch.reset(seed=0)
        batch.step(actions[0])
    for _ in range(7):
        for name, (batch, actions) in runs.items():
            repeats = 10 if name == "online" else 1
            seconds = sum(seconds_for_an_episode(batch, actions) for _ in range(repeats))
            rates[name].append(repeats * batch.episode_steps * 16 * batch.num_agents / seconds)
    online, resources, large, extended, large_extended = map(np.array, rates.values())
    print(f"Agent-steps a second: {median(resources):,.0f}, and online {median(online):,.0f}")
    print(f"ResourcesBatch ÷ OnlineBatch (≥ 0.5): {median(resources / online):.2f}")
    print(f"Time at ten times the size (≤ 12): {median(10 * resources / large):.1f}")
    print(f"With batteries ÷ without (≥ 0.2): {median(extended / resources):.2f}")
    print(f"Its time at ten times the size (≤ 15): {median(10 * extended / large_extended):.1f}")


def print_ratio(label, team, reference, **arguments):
    costs = [
        np.array([[metrics["cost"] for metrics in rollout(**methods, **arguments)]])
        for methods in (team, reference)
    ]
    print(f"{label}: {ratio(*costs).text('{:.3f}'.format)}", flush=True)


def transfer(folder):
    worlds = {
        "Twice the size": {"users": 80, "edge_servers": 8, "map_side": 566},
        "One slot": {"slots": 1},
        "Ten slots": {"slots": 10},
    }
    learner = {"allocator": "pretrained-ppo"}
    for label, changes in worlds.items():
        scenario = load_scenario("resources", **changes)
        print_ratio(label, learner, {}, scenario=scenario, episodes=50)
    sites = {"sites": Path(folder, "sites.csv"), "site_series": "own", "busiest_sites": 12}
    town = load_scenario("resources", users=120, **sites)
    trace = Path(folder, "counts.csv")
    print_ratio("The town", learner, {}, scenario=town, trace=trace, episodes=50)


class StopsAfterItsFirstFlight:
    """Each swarm follows a pilot for its first 30 s in the air, and then keeps to that spot."""

    def __init__(self, pilot="patrol"):
        self.pilot = pilot

    def steer(self, sky, seed):
        places = np.column_stack([sky.swarms["x"], sky.swarms["y"]])
        if sky.step == 0:
            self.seconds_flown = np.zeros(len(places))
            self.spots = places
        follows = self.seconds_flown[:, None] < 30
        self.seconds_flown += sky.swarms["airborne"] * sky.scenario.step_seconds
        self.spots = np.where(follows, places, self.spots)

        ways = self.spots - places
        reach = sky.scenario.airspeed * sky.scenario.step_seconds
        lengths = np.linalg.norm(ways, axis=1, keepdims=True)
        keeping = steer_by_headings(sky, ways / np.maximum(lengths, reach))
        return np.where(follows, load_pilot(self.pilot).steer(sky, seed), keeping)


def sides():
    team = {"pilot": StopsAfterItsFirstFlight()}
    print_ratio("Stopping", team, {"pilot": "patrol"}, scenario="joint", episodes=50)


def field():
    pilots = {name: name for name in ("patrol", "mpc", "chase", "planned", "hover")}
    pilots["stopping"] = StopsAfterItsFirstFlight("k-means")
    for slots in (3, 6):
        arguments = {"scenario": load_scenario("field", slots=slots), "episodes": 30}
        costs = [metrics["cost"] for metrics in rollout(pilot="k-means", **arguments)]
        print(f"With {slots} slots, k-means costs {np.mean(costs):,.0f}")
        for label, pilot in pilots.items():
            print_ratio(label, {"pilot": pilot}, {"pilot": "k-means"}, **arguments)


if __name__ == "__main__":
    parts = {"speed": speed, "transfer": transfer, "sides": sides, "field": field}
    parts[sys.argv[1]](*sys.argv[2:])
