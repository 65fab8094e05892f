"""The resources game again, plainly and slowly, from one event to the next.

Nothing here calls the package. It is given what is drawn: the world, the tasks and the outages.
It works out the links itself, so the scenario must have no fading, shadowing or terrain.
"""

import math
from collections import Counter
from dataclasses import dataclass, field

from helpers.restatement import flown

INSTANT = 1e-9
"""Times that are closer than this count as the same (s)."""


@dataclass
class Provider:
    x: float
    y: float
    speed: float
    watts: float
    is_open: bool
    is_swarm: bool


@dataclass(eq=False)
class Task:
    user: int
    is_machine: bool
    urgency: float
    arrival: float
    deadline: float
    local_cycles: float
    provider: tuple[str, int] | None = None
    bits: float = 0.0
    remote_cycles: float = 0.0
    uploaded_at: float = math.inf
    worked_until: float = 0.0
    was_offloaded: bool = False
    was_returned: bool = False
    was_dropped: bool = False
    latency: float = math.nan

    @property
    def due(self):
        return self.arrival + self.deadline


@dataclass
class Bill:
    """What a step costs. The counters have an entry for each user."""

    waiting: Counter = field(default_factory=Counter)
    joules: Counter = field(default_factory=Counter)
    drops: Counter = field(default_factory=Counter)
    seconds_taken: Counter = field(default_factory=Counter)
    providers: float = 0.0
    fleet: float = 0.0


def snr_at_one_watt(scenario, x, y, provider):
    if provider.is_swarm:
        height = scenario.uav_height
        exponent = scenario.uav_path_loss
        decibels = scenario.uav_gain_db
    else:
        height = scenario.server_height
        exponent = scenario.server_path_loss
        decibels = scenario.server_gain_db
    distance = math.dist((x, y, 0), (provider.x, provider.y, height))
    return 10 ** (decibels / 10) / distance**exponent


def open_links(scenario, x, y, watts, providers):
    """From each open action of a user to the name of its provider and the SNR at full power."""
    links = {}
    for kind, actions in (("es", (1, 3, 5)), ("swarm", (2, 4, 6))):
        in_reach = []
        for name, provider in providers.items():
            ground = math.dist((x, y), (provider.x, provider.y))
            has_landed = provider.is_swarm and not provider.is_open
            if name[0] == kind and ground <= scenario.coverage and not has_landed:
                in_reach.append((ground, name))
        for action, (_, name) in zip(actions, sorted(in_reach), strict=False):
            snr = watts * snr_at_one_watt(scenario, x, y, providers[name])
            is_weak = scenario.min_snr_db is not None and snr < 10 ** (scenario.min_snr_db / 10)
            if providers[name].is_open and not is_weak:
                links[action] = name, snr
    return links


def work(task, kind, rate, start, end):
    """Work on a part until it is done, its task is due, or `end`. Returns the time of that."""
    stop = max(start, min(end, task.due))
    done_at = start + getattr(task, kind) / rate if rate else math.inf
    if done_at > stop + INSTANT:
        setattr(task, kind, getattr(task, kind) - rate * (stop - start))
        return stop
    setattr(task, kind, 0.0)
    task.worked_until = max(task.worked_until, done_at)
    return done_at


class Game:
    """An episode.

    Args:
        scenario: The settings.
        sites: The records of the ESs.
        fleet: The records of the APs.
        devices: A record of `speed`, `power` and `radio_power` for each user.
        steering: With flight, for each swarm the list of all its actions.
    """

    def __init__(self, scenario, sites, fleet, devices, steering=()):
        self.scenario = scenario
        self.fleet = fleet
        self.devices = devices
        self.steps = 0
        self.tasks = []
        self.ended = []
        self.bills = []
        self.uav_joules = 0.0
        self.forced_returns = 0
        self.have_flown = set()
        self.providers = {}
        for i, site in enumerate(sites):
            self.providers["es", i] = Provider(
                site["x"], site["y"], site["speed"], site["power"], site["seats"] > 0, False
            )
        self.have_seats = [site["seats"] > 0 for site in sites]
        self.flights = []
        for k, actions in enumerate(steering):
            pair = fleet[k]
            speed = pair["uavs"] * pair["uav_speed"]
            watts = pair["uavs"] * pair["compute_power"]
            self.providers["swarm", k] = Provider(pair["x"], pair["y"], speed, watts, False, True)
            self.flights.append(flown(scenario, complex(pair["x"], pair["y"]), actions))

    def step(self, drawn, has_task, outages, choices):
        """Play a step, in which each user's choice is (action, share, power, frequency)."""
        start = self.steps * self.scenario.step_seconds
        end = start + self.scenario.step_seconds
        bill = Bill()
        for i, is_down in enumerate(outages):
            self.providers["es", i].is_open = self.have_seats[i] and not is_down

        snrs = []
        for user, (action, share, _, _) in enumerate(choices):
            x, y = drawn[user]["x"], drawn[user]["y"]
            watts = self.devices[user]["radio_power"]
            links = open_links(self.scenario, x, y, watts, self.providers)
            snrs.append(dict(links.values()))
            if has_task[user]:
                provider = links[action][0] if action in links else None
                self._add_task(user, drawn[user], start, provider, share)
        self._return_stranded_parts(snrs)

        for user, (_, _, _, frequency) in enumerate(choices):
            self._run_processor(user, frequency, start, end, bill)
        self._run_radios(snrs, [power for _, _, power, _ in choices], start, end, bill)
        for name in self.providers:
            self._run_provider(name, start, end, bill)
        self._end_tasks(start, end, bill)
        self._fly(bill)
        self.steps += 1
        self.bills.append(bill)

    def _add_task(self, user, drawn, now, provider, share):
        if drawn["machine"]:
            deadline = drawn["deadline"]
            urgency = drawn["worth"] / deadline
        else:
            deadline = self.scenario.human_target
            urgency = self.scenario.time_value
        task = Task(user, bool(drawn["machine"]), urgency, now, deadline, drawn["cycles"])
        if provider is not None and share > 0:
            task.was_offloaded = True
            task.provider = provider
            task.bits = share * drawn["bits"]
            task.remote_cycles = share * drawn["cycles"]
            task.local_cycles = (1 - share) * drawn["cycles"]
        self.tasks.append(task)

    def _return_stranded_parts(self, snrs):
        for task in self.tasks:
            if task.bits > 0 and task.provider not in snrs[task.user]:
                task.local_cycles += task.remote_cycles
                task.remote_cycles = 0.0
                task.bits = 0.0
                task.provider = None
                task.was_returned = True

    def _queue(self, user, kind):
        return [task for task in self.tasks if task.user == user and getattr(task, kind) > 0]

    def _run_processor(self, user, frequency, start, end, bill):
        device = self.devices[user]
        now = start
        for task in self._queue(user, "local_cycles"):
            now = work(task, "local_cycles", frequency * device["speed"], now, end)
        bill.joules[user] += frequency**3 * device["power"] * (now - start)

    def _run_radios(self, snrs, powers, start, end, bill):
        targets = {}
        for user, power in enumerate(powers):
            queue = self._queue(user, "bits")
            if queue and power > 0:
                targets[user] = queue[0].provider
        senders = Counter(targets.values())

        for user, target in targets.items():
            sharers = senders[target] if self.scenario.shared_band else 1
            band = self.scenario.bandwidth / sharers
            rate = band * math.log2(1 + powers[user] * snrs[user][target])
            now = start
            for task in self._queue(user, "bits"):
                if task.due <= now + INSTANT:
                    continue
                if task.provider != target:
                    break
                now = work(task, "bits", rate, now, end)
                if task.bits == 0:
                    task.uploaded_at = now
            bill.joules[user] += powers[user] * self.devices[user]["radio_power"] * (now - start)
            bill.seconds_taken[user] += (1 - 1 / sharers) * (now - start)

    def _run_provider(self, name, start, end, bill):
        scenario = self.scenario
        provider = self.providers[name]
        uploaded = [task for task in self.tasks if task.provider == name and task.bits == 0]
        held = [task for task in uploaded if task.remote_cycles > 0]
        for task in held:
            began = max(start, task.uploaded_at)
            seconds = work(task, "remote_cycles", provider.speed / len(held), began, end) - began
            bill.seconds_taken[task.user] += (1 - 1 / len(held)) * seconds
            bill.providers += scenario.energy_cost * provider.watts / len(held) * seconds
        if held:
            upkeep = scenario.hardware_weight * scenario.provider_upkeep
            bill.providers += upkeep * scenario.step_seconds / scenario.slot_seconds

    def _end_tasks(self, start, end, bill):
        for task in self.tasks.copy():
            if task.local_cycles == task.bits == task.remote_cycles == 0:
                until = task.worked_until
            elif task.due <= end + INSTANT:
                until = task.due
                task.was_dropped = True
                bill.drops[task.user] += 1
            else:
                bill.waiting[task.user] += task.urgency * (end - start)
                continue
            bill.waiting[task.user] += task.urgency * (until - start)
            task.latency = until - task.arrival
            self.tasks.remove(task)
            self.ended.append(task)

    def _fly(self, bill):
        scenario = self.scenario
        if self.steps % (scenario.slots * scenario.steps_per_slot) == 0:
            self.have_flown.clear()
        for k, flight in enumerate(self.flights):
            place, _, hovering_seconds, was_forced = next(flight)
            swarm = self.providers["swarm", k]
            swarm.x, swarm.y = place.real, place.imag
            swarm.is_open = hovering_seconds > 0
            joules = self.fleet[k]["uavs"] * self.fleet[k]["flight_power"] * hovering_seconds
            self.uav_joules += joules
            self.forced_returns += was_forced
            bill.fleet += scenario.energy_cost * joules
            if swarm.is_open and k not in self.have_flown:
                self.have_flown.add(k)
                bill.fleet += scenario.hardware_weight * self.fleet[k]["upkeep"]

    def rewards(self, name):
        """Each user's reward for the last step."""
        scenario = self.scenario
        bill = self.bills[-1]
        users = range(len(self.devices))
        costs = [
            bill.waiting[j]
            + scenario.energy_value * bill.joules[j]
            + scenario.drop_cost * bill.drops[j]
            for j in users
        ]
        if name == "team":
            costs = [(sum(costs) + bill.providers + bill.fleet) / len(users) for _ in users]
        if name == "toll":
            of_machines = sum(scenario.machine_reward) / sum(scenario.machine_deadline)
            urgencies = [scenario.time_value] * scenario.human_users
            urgencies += [of_machines] * scenario.machine_users
            toll = 1.5 * sum(urgencies) / len(users)
            costs = [costs[j] + toll * bill.seconds_taken[j] for j in users]
        return [-cost / 100 for cost in costs]

    def metrics(self):
        """Of the whole episode. The cost comes from the tasks, not from the steps' bills."""
        scenario = self.scenario
        tasks = self.ended
        served = [task for task in tasks if task.was_offloaded]
        drops = sum(task.was_dropped for task in tasks)
        joules = sum(bill.joules.total() for bill in self.bills)
        fleet_cost = sum(bill.fleet for bill in self.bills)
        cost = sum(task.urgency * task.latency for task in tasks)
        cost += scenario.energy_value * joules + scenario.drop_cost * drops
        cost += sum(bill.providers for bill in self.bills) + fleet_cost

        shares = []
        for user, count in Counter(task.user for task in tasks).items():
            shares.append(sum(task.user == user for task in served) / count)
        machine_tasks = sum(task.is_machine for task in tasks)
        served_machines = sum(task.is_machine for task in served)
        return {
            "cost": cost,
            "welfare": -cost,
            "fleet_cost": fleet_cost,
            "dropped_ratio": drops / len(tasks),
            "timely_ratio": 1 - drops / len(tasks),
            "served_ratio": len(served) / len(tasks),
            "human_served_ratio": (len(served) - served_machines) / (len(tasks) - machine_tasks),
            "machine_served_ratio": served_machines / machine_tasks,
            "mean_delay": sum(task.latency for task in tasks) / len(tasks),
            "served_delay": sum(task.latency for task in served) / len(served),
            "energy": joules,
            "uav_energy": self.uav_joules,
            "forced_returns": self.forced_returns,
            "fairness": sum(shares) ** 2 / (len(shares) * sum(share**2 for share in shares)),
        }
