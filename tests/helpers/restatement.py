"""The paper's equations again, plainly and slowly. Nothing here calls the package."""

import itertools
import math
from collections import Counter, defaultdict

import numpy as np


def uplink(scenario, task, site, by_uav):
    height, exponent, decibels = (
        (scenario.uav_height, scenario.uav_path_loss, scenario.uav_gain_db)
        if by_uav
        else (scenario.server_height, scenario.server_path_loss, scenario.server_gain_db)
    )
    distance = math.dist((task["x"], task["y"], 0), (site["x"], site["y"], height))
    snr = task["radio_power"] * 10 ** (decibels / 10) / distance**exponent
    return task["bits"] / (scenario.bandwidth * math.log2(1 + snr))


def valuation(scenario, task, sending, computing, clamp):
    """Eq. 15 to 17, before payment."""
    saved = scenario.energy_value * (task["local_energy"] - task["radio_power"] * sending)
    if not task["machine"]:
        return scenario.time_value * (task["local_seconds"] - sending - computing) + saved
    slack = task["deadline"] - sending - computing
    return task["worth"] * (max(slack, 0) if clamp else slack) / task["deadline"] + saved


def seated(slot, profile):
    groups = defaultdict(list)
    for j, action in enumerate(profile):
        if action:
            groups[slot.options["provider"][j, action]].append(j)
    return groups


def is_feasible(slot, profile):
    """Eq. 25b and 25c."""
    groups = seated(slot, profile).items()
    return all(p >= 0 and len(users) <= slot.providers["seats"][p] for p, users in groups)


def operating_cost(slot, p, users):
    provider = slot.providers[p]
    return provider["cycle_cost"] * slot.tasks["cycles"][users].sum() + provider["upkeep"]


def welfare(slot, profile):
    """W(π)."""
    total = sum(slot.options["value"][j, action] for j, action in enumerate(profile) if action)
    for p, users in seated(slot, profile).items():
        total -= slot.tasks["weight"][users].sum() ** 2 / (2 * slot.providers["speed"][p])
        total -= operating_cost(slot, p, users)
    return total


def potential(slot, profile):
    """Eq. 23."""
    paid = sum(
        slot.providers["price"][p] * len(users) for p, users in seated(slot, profile).items()
    )
    return welfare(slot, profile) - paid


def realised_welfare(scenario, slot, profile):
    """Eq. 12 to 18."""
    total = 0.0
    for p, users in seated(slot, profile).items():
        total -= operating_cost(slot, p, users)
        for j in users:
            task = slot.tasks[j]
            rate = slot.providers["speed"][p] * task["weight"] / slot.tasks["weight"][users].sum()
            sending = slot.options["uplink"][j, profile[j]]
            total += valuation(scenario, task, sending, task["cycles"] / rate, clamp=True)
    return total


def best_welfare(slot):
    menus = [
        [a for a in range(7) if is_feasible(slot, [0] * j + [a])] for j in range(len(slot.tasks))
    ]
    return max(welfare(slot, p) for p in itertools.product(*menus) if is_feasible(slot, p))


def latencies(steps):
    """Of the tasks admitted by each (slot, profile) of 1 s steps, in the order of their ends."""
    running, speeds, ended = {}, {}, []
    for t, (slot, profile) in enumerate(steps):
        speeds |= {p: b["speed"] for p, b in enumerate(slot.activity.backlogs) if b["seats"]}
        for j in np.flatnonzero(profile):
            task, option = slot.tasks[j], slot.options[j, profile[j]]
            running[j] = [task, option["provider"], t, t + option["uplink"], task["cycles"]]
        weights = Counter()
        for task, p, *_ in running.values():
            weights[p] += task["weight"]
        until = t + 1 if t + 1 < len(steps) else math.inf
        for j, (task, p, began, uploaded, left) in sorted(running.items()):
            rate, start = speeds[p] * task["weight"] / weights[p], max(t, uploaded)
            end = min(
                start + left / rate, began + task["deadline"] if task["machine"] else math.inf
            )
            running[j][4] -= rate * max(0, t + 1 - start)
            if end <= until:
                ended.append(end - began)
                del running[j]
    return ended


def legs(market, contracts):
    """Each contract with the drive to it and the time of arrival."""
    place, clock = {}, Counter()
    for k, i, uavs in contracts:
        drive = market.travel[place.get(k, len(market.sites) + k), i]
        yield k, i, uavs, drive, clock[k] + drive
        place[k], clock[k] = i, clock[k] + drive + market.scenario.dwell_seconds


def is_valid_plan(market, contracts):
    scenario, used = market.scenario, Counter()
    for k, i, uavs, _, arrival in legs(market, contracts):
        demand, first = market.requests["demand"][i], market.requests["first"][i]
        used[k] += uavs
        if not (
            demand > 0
            and uavs >= 1
            and used[k] <= market.fleet["uavs"][k]
            and arrival <= scenario.lead_seconds + first * scenario.slot_seconds
            and market.bids[i] >= market.asks[k]
            and (scenario.partial or uavs * market.fleet["uav_seats"][k] >= demand)
        ):
            return False
    return len({i for _, i, _ in contracts}) == len(contracts)


def fleet_cost(market, contracts):
    scenario, joules = market.scenario, 0.0
    for k, i, uavs, drive, _ in legs(market, contracts):
        airborne = market.requests["slots"][i] * scenario.slot_seconds
        joules += market.fleet["drive_power"][k] * drive
        joules += market.fleet["flight_power"][k] * uavs * airborne
    upkeep = sum(market.fleet["upkeep"][k] for k in {k for k, _, _ in contracts})
    return scenario.energy_cost * joules + scenario.hardware_weight * upkeep


def planned_welfare(market, contracts):
    """Eq. 4."""
    scenario, total = market.scenario, -fleet_cost(market, contracts)
    bits = np.mean(
        [np.mean(scenario.human_bits)] * scenario.human_users
        + [np.mean(scenario.machine_bits)] * scenario.machine_users
    )
    for k, i, uavs in contracts:
        pair, request = market.fleet[k], market.requests[i]
        joules = bits * scenario.cycles_per_bit / pair["uav_speed"] * pair["compute_power"]
        tasks = min(request["demand"], uavs * pair["uav_seats"]) * request["slots"]
        total += tasks * (market.sites["price"][i] - scenario.energy_cost * joules)
    return total


def all_plans(market, so_far=()):
    """Every valid plan of a small market."""
    yield so_far
    for k in range(so_far[-1][0] if so_far else 0, len(market.fleet)):
        for i, uavs in itertools.product(
            range(len(market.sites)), range(1, market.fleet["uavs"][k] + 1)
        ):
            if is_valid_plan(market, longer := (*so_far, (k, i, uavs))):
                yield from all_plans(market, longer)


def rotor_power(v):
    lift = math.sqrt(math.sqrt(1 + v**4 / (4 * 4.03**4)) - v**2 / (2 * 4.03**2))
    return 79.86 * (1 + 3 * v**2 / 120**2) + 88.63 * lift + 0.009243 * v**3


def flown(scenario, home, actions, drains=None):
    """After each of a swarm's actions: its place, battery, seconds of hovering spent, and whether
    it was sent home against its will. `drains` has the further battery that each step takes."""
    seconds, place, battery = scenario.step_seconds, home, scenario.battery_seconds
    reach = scenario.airspeed * seconds

    def spent(start, end):
        return seconds * rotor_power(abs(end - start) / seconds) / rotor_power(0)

    def homeward(start):
        is_near = abs(home - start) <= reach * (1 + 1e-9)
        return home if is_near else start + reach * (home - start) / abs(home - start)

    def needed(start):
        return 0 if start == home else spent(start, homeward(start)) + needed(homeward(start))

    for number, action in enumerate(actions):
        if drains is not None:
            battery = max(0, battery - drains[number])
        east, north, goes_home = (min(1, max(-1, number)) for number in action)
        goal = place + reach * complex(east, north) / max(1, math.hypot(east, north))
        forced = goes_home <= 0 and battery - spent(place, goal) < needed(goal)
        if (goes_home > 0 or forced) and place == home:
            rate = scenario.battery_seconds / scenario.charge_seconds
            used, battery = 0, min(scenario.battery_seconds, battery + rate * seconds)
        else:
            goal = homeward(place) if goes_home > 0 or forced else goal
            used, place = spent(place, goal), goal
            battery = max(0, battery - used)
        yield place, battery, used, forced
