"""Throughput beside peers, the policies' times, and cost against size. Run it by `make bench`.

Everything runs on one core. Resets are counted; compilation and imports are not.
"""

import os

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import itertools
import json
import resource
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path
from statistics import median

import gymnasium
import numpy as np
import pettingzoo

import fusion_envs
from fusion_baselines import OffAic2, PgBrd
from fusion_envs.engine.rollouts import Team, play_rounds
from fusion_envs.engine.simulation import Simulation
from fusion_train.terminal import number, print_table

SECONDS, REPEATS = 0.3, 15
RANDOM = np.random.default_rng(0)


def rates(runs):
    """For each function that returns the steps it made, the best steps a second.

    They take turns, and a busy machine only ever slows a run, so the best is fairest to all.
    """
    found = {name: [] for name in runs}
    for repeat in range(REPEATS + 1):
        for name, run in runs.items():
            steps, started = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - started) < SECONDS:
                steps += run()
            if repeat:
                found[name].append(steps / elapsed)
    return {name: max(values) for name, values in found.items()}


def parallel_episodes(env, actions=7):
    """Actions are drawn beforehand, so that only the environment is timed."""
    env.reset(seed=0)
    agents = env.possible_agents
    drawn = RANDOM.integers(actions, size=(50, len(agents))).tolist()
    choices = itertools.cycle([dict(zip(agents, row, strict=True)) for row in drawn])

    def run():
        env.reset()
        steps = 0
        while env.agents:
            env.step(next(choices))
            steps += len(agents)
        return steps

    return run


def mobile_episodes(size):
    import mobile_env  # noqa: F401

    env = gymnasium.make(f"mobile-{size}-ma-v0", disable_env_checker=True)
    env.reset(seed=0)
    choices = itertools.cycle([env.action_space.sample() for _ in range(50)])

    def run():
        actions = next(choices)
        if any(env.step(actions)[2:4]):
            env.reset()
        return len(actions)

    return run


def dict_floor(users=120):
    """PettingZoo's five dicts, built from arrays that are already there."""
    agents = [f"user_{j}" for j in range(users)]
    observations, rewards = np.zeros((users, 60), np.float32), np.zeros(users)
    masks = np.zeros((users, 7), np.int8)

    template = dict.fromkeys(agents, False)

    def named(values):
        filled = template.copy()
        filled.update(zip(agents, values, strict=False))
        return filled

    def run():
        infos = named([{"action_mask": mask} for mask in masks])
        dicts = (
            named(observations),
            named(rewards.tolist()),
            template.copy(),
            template.copy(),
            infos,
        )
        return len(dicts[0])

    return run


def batch_episodes(envs):
    batch = fusion_envs.OnlineBatch(envs)
    batch.reset(seed=0)
    drawn = RANDOM.integers(7, size=(10, envs, batch.num_users))

    def run():
        for actions in drawn:
            batch.step(actions)
        return drawn.size

    return run


def gymnasium_episodes(name, **arguments):
    """Uniform play, within the mask if there is one."""
    env = gymnasium.make(name, **arguments)
    env.reset(seed=0)
    draws = itertools.cycle(RANDOM.integers(2**30, size=9973).tolist())

    def run():
        (_, info), steps, done = env.reset(), 0, False
        while not done:
            valid = info["action_mask"].nonzero()[0] if info else (0, 1)
            _, _, terminated, truncated, info = env.step(valid[next(draws) % len(valid)])
            steps, done = steps + 1, terminated or truncated
        return steps

    return run


def throughput():
    from mpe2 import simple_spread_v4

    peers = {f"mobile-env {size}": mobile_episodes(size) for size in ("small", "medium", "large")}
    found = rates(
        {
            **peers,
            "MPE2 simple_spread": parallel_episodes(simple_spread_v4.parallel_env(), actions=5),
            "dict floor": dict_floor(),
            "PettingZoo API": parallel_episodes(pettingzoo.make("parallel", "fusion/Online-v0")),
            "OnlineBatch(16)": batch_episodes(16),
            "CartPole": gymnasium_episodes("CartPole-v1"),
            "Offline, welfare": gymnasium_episodes("fusion/Offline-v0"),
            "Offline, planned": gymnasium_episodes("fusion/Offline-v0", reward="planned"),
        }
    )
    print_table("Throughput", ["", "(agent-)steps/s"], [[k, number(v)] for k, v in found.items()])
    peer, cart_pole = max(found[name] for name in peers), found["CartPole"]
    ratios = [
        ("PettingZoo API ÷ mobile-env's best", found["PettingZoo API"] / peer, "≥ 200"),
        ("PettingZoo API ÷ dict floor", found["PettingZoo API"] / found["dict floor"], "≥ 0.3"),
        ("OnlineBatch ÷ mobile-env's best", found["OnlineBatch(16)"] / peer, "≥ 700"),
        ("CartPole ÷ offline, welfare", cart_pole / found["Offline, welfare"], "≤ 50"),
        ("CartPole ÷ offline, planned", cart_pole / found["Offline, planned"], "≤ 15"),
    ]
    print_table("Ratios", ["", "Measured", "Target"], [[a, number(b), c] for a, b, c in ratios])


def mean_ms(function, cases):
    passes = timeit.repeat(lambda: [function(*case) for case in cases], number=1, repeat=3)
    return 1000 * min(passes) / len(cases)


def policy_times():
    auction, game, rows = OffAic2(), PgBrd(), []

    def with_prices(market, seed):
        auction.settle(market, auction.plan(market, seed), seed)

    for name in ("default", "large"):
        simulation = Simulation(name, split="test")
        rounds = [
            next(play_rounds(simulation.episode(n), Team.of(auction, game))) for n in range(50)
        ]
        slots = [(r.tasks.slot(t, r.deployment.providers), t) for r in rounds for t in range(10)]
        markets = [(played.market, seed) for seed, played in enumerate(rounds)]
        cases = (game.schedule, slots), (auction.plan, markets), (with_prices, markets)
        rows.append([name, *(number(mean_ms(*case)) for case in cases)])
    print_table("Policies (ms)", ["", "PG-BRD, a slot", "Off-AIC²", "with all prices"], rows)


def peak_megabytes():
    """Of this process alone: on Linux, getrusage also counts the parent's peak."""
    if sys.platform == "linux":
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1000
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def at_size(factor):
    """`large` times `factor`, at the same density."""
    sizes = {"human_users": 400, "machine_users": 400, "edge_servers": 16, "agent_pairs": 35}
    sizes = {name: size * factor for name, size in sizes.items()}
    scenario = fusion_envs.load_scenario("large", map_side=1000 * factor**0.5, **sizes)
    env = pettingzoo.make("parallel", "fusion/Online-v0", scenario=scenario)
    choices = RANDOM.integers(7, size=scenario.users).tolist()
    actions, resets, steps = dict(zip(env.possible_agents, choices, strict=True)), [], []
    for seed in range(21):
        started = time.perf_counter()
        env.reset(seed=seed)
        resets.append(time.perf_counter() - started)
        while env.agents:
            env.step(actions)
        steps.append((time.perf_counter() - started - resets[-1]) / scenario.slots)
    return [scenario.users, 1000 * median(steps), 1000 * median(resets), peak_megabytes()]


def memory_growth():
    """Peak memory after 10,000 and after 1,000,000 steps of each environment."""
    found = []
    online = fusion_envs.OnlineBatch(16, "tiny")
    online.reset(seed=0)
    actions = np.ones((16, online.num_users), np.int64)
    offline = gymnasium_episodes("fusion/Offline-v0", scenario="tiny", reward="planned")
    for run in (lambda: len(online.step(actions)[0]), offline):
        steps = 0
        for until in (10_000, 1_000_000):
            while steps < until:
                steps += run()
            found.append(peak_megabytes())
    return found


def in_a_new_process(*arguments):
    output = subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stdout
    return json.loads(output)


def sizes():
    rows = {f"{n} × large": in_a_new_process(__file__, "at_size", str(n)) for n in (1, 3, 10)}
    header = ["", "Users", "Step (ms)", "Reset (ms)", "Peak memory (MB)"]
    print_table("Size", header, [[name, *map(number, row)] for name, row in rows.items()])


def memory():
    found = [*map(number, in_a_new_process(__file__, "memory_growth"))]
    header = ["", "10,000 steps", "1,000,000 steps"]
    print_table("Peak memory (MB)", header, [["online", *found[:2]], ["offline", *found[2:]]])


def start_up():
    script = (
        "import time; t = time.perf_counter(); import fusion_envs; a = time.perf_counter() - t;"
        "fusion_envs.{}().reset(seed=0); print([a, time.perf_counter() - t])"
    )
    rows = []
    for env in ("OnlineEnv", "OfflineEnv"):
        times = [in_a_new_process("-c", script.format(env)) for _ in range(3)]
        rows.append([env, *map(number, np.median(times, axis=0))])
    print_table("Start-up with a warm cache (s)", ["", "Import", "First observation"], rows)


def training_share():
    import fusion_agents

    spent, step_wait = [], fusion_agents.OnlineVecEnv.step_wait

    def timed(env):
        started = time.perf_counter()
        result = step_wait(env)
        spent.append((started, time.perf_counter()))
        return result

    fusion_agents.OnlineVecEnv.step_wait = timed
    with tempfile.TemporaryDirectory() as out:
        fusion_agents.train("online", "ppo", out, settings={"steps": 200_000, "checkpoints": 1})
    share = sum(end - start for start, end in spent) / (spent[-1][1] - spent[0][0])
    print(f"Online PPO spends {share:.1%} of its training in the environment (target: under 20%).")


PARTS = (throughput, policy_times, sizes, start_up, training_share, memory)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["at_size"]:
        print(json.dumps(at_size(int(sys.argv[2]))))
    elif sys.argv[1:] == ["memory_growth"]:
        print(json.dumps(memory_growth()))
    else:
        for part in PARTS:
            if part.__name__ in sys.argv or len(sys.argv) == 1:
                part()
