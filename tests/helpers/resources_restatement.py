"""The resources game again, plainly and slowly, from one event to the next.

Nothing here calls the package. It is given what is drawn: the world, the tasks and the outages.
It works out the links itself, so the scenario must have no fading, shadowing or terrain.
With extensions, it is also given what they write.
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
    height: float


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
    host: tuple[str, int] | None = None
    wait: float = 0.0
    weight: float = 1.0
    cloud_cycles: float = 0.0
    ready_at: float = 0.0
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
    further: Counter = field(default_factory=Counter)
    providers: float = 0.0
    fleet: float = 0.0


@dataclass
class Writes:
    """What extensions write in a step. Each dict leads from a member to a number.

    Attributes:
        new_tasks: For each user, a dict of `has_task`, `bits`, `cycles`, `deadline` and `urgency`.
        snr, speed, band, sinr: Factors. Those of `snr` go by user and provider.
        tasks: For a user and the time of its task's arrival, a dict of that task's fields.
        swarms: For each swarm, a dict of `east`, `north`, `home`, `height` and `drain`.
    """

    new_tasks: dict = field(default_factory=dict)
    snr: dict = field(default_factory=dict)
    speed: dict = field(default_factory=dict)
    power: dict = field(default_factory=dict)
    frequency: dict = field(default_factory=dict)
    tasks: dict = field(default_factory=dict)
    swarms: dict = field(default_factory=dict)
    band: dict = field(default_factory=dict)
    sinr: dict = field(default_factory=dict)
    user_costs: Counter = field(default_factory=Counter)
    provider_costs: float = 0.0
    swarm_costs: float = 0.0


def snr_at_one_watt(scenario, x, y, provider):
    if provider.is_swarm:
        exponent = scenario.uav_path_loss
        decibels = scenario.uav_gain_db
    else:
        exponent = scenario.server_path_loss
        decibels = scenario.server_gain_db
    distance = math.dist((x, y, 0), (provider.x, provider.y, provider.height))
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
                x=site["x"],
                y=site["y"],
                speed=site["speed"],
                watts=site["power"],
                is_open=site["seats"] > 0,
                is_swarm=False,
                height=scenario.server_height,
            )
        self.have_seats = [site["seats"] > 0 for site in sites]
        self.steering = [[list(action) for action in actions] for actions in steering]
        self.drains = [[] for _ in steering]
        self.flights = []
        for k, actions in enumerate(self.steering):
            pair = fleet[k]
            speed = pair["uavs"] * pair["uav_speed"]
            watts = pair["uavs"] * pair["compute_power"]
            self.providers["swarm", k] = Provider(
                pair["x"], pair["y"], speed, watts, False, True, scenario.uav_height
            )
            home = complex(pair["x"], pair["y"])
            self.flights.append(flown(scenario, home, actions, self.drains[k]))

    def step(self, drawn, has_task, outages, choices, writes=None):
        """Play a step, in which each user's choice is (action, share, power, frequency)."""
        self.writes = writes = writes or Writes()
        start = self.steps * self.scenario.step_seconds
        end = start + self.scenario.step_seconds
        bill = Bill(further=writes.user_costs, providers=writes.provider_costs)
        for i, is_down in enumerate(outages):
            self.providers["es", i].is_open = self.have_seats[i] and not is_down

        snrs = []
        for user, (action, share, _, _) in enumerate(choices):
            links = self._links_of(user, drawn[user])
            snrs.append(dict(links.values()))
            provider = links[action][0] if action in links else None
            self._add_task(user, drawn[user], has_task[user], start, provider, share)
        self._return_stranded_parts(snrs)
        self._write_tasks(start)

        powers = []
        for user, (_, _, power, frequency) in enumerate(choices):
            self._run_processor(user, writes.frequency.get(user, frequency), start, end, bill)
            powers.append(writes.power.get(user, power))
        self._run_radios(snrs, powers, start, end, bill)
        self._let_waits_pass(start, end)
        for name in self.providers:
            self._run_provider(name, start, end, bill)
        self._end_tasks(start, end, bill)
        self._fly(bill)
        self.steps += 1
        self.bills.append(bill)

    def _links_of(self, user, drawn):
        watts = self.devices[user]["radio_power"]
        natural = open_links(self.scenario, drawn["x"], drawn["y"], watts, self.providers)
        links = {}
        for action, (name, snr) in natural.items():
            factor = self.writes.snr.get((user, name), 1)
            if factor > 0:
                links[action] = name, factor * snr
        return links

    def _add_task(self, user, drawn, has_task, now, provider, share):
        new = {"has_task": has_task, "bits": drawn["bits"], "cycles": drawn["cycles"]}
        if drawn["machine"]:
            new["deadline"] = drawn["deadline"]
            new["urgency"] = drawn["worth"] / drawn["deadline"]
        else:
            new["deadline"] = self.scenario.human_target
            new["urgency"] = self.scenario.time_value
        new |= self.writes.new_tasks.get(user, {})
        episode_seconds = self.scenario.episode_steps * self.scenario.step_seconds
        if not new["has_task"] or now + new["deadline"] > episode_seconds + INSTANT:
            return

        is_machine = bool(drawn["machine"])
        task = Task(user, is_machine, new["urgency"], now, new["deadline"], new["cycles"])
        if provider is not None and share > 0:
            task.provider = provider
            task.host = provider
            task.bits = share * new["bits"]
            task.remote_cycles = share * new["cycles"]
            task.local_cycles = (1 - share) * new["cycles"]
        self.tasks.append(task)

    def _write_tasks(self, now):
        for task in self.tasks:
            written = self.writes.tasks.get((task.user, task.arrival), {})
            if "provider" in written and "host" not in written and task.host == task.provider:
                task.host = written["provider"]
            remote_before = task.remote_cycles
            local_before = task.local_cycles
            for name, value in written.items():
                setattr(task, name, value)

            if task.bits > 0 and task.remote_cycles == 0:
                made_local = max(0, task.local_cycles - local_before)
                task.cloud_cycles += max(0, remote_before - made_local)
            else:
                task.cloud_cycles = 0.0
            if task.arrival == now:
                has_remote_part = task.bits + task.remote_cycles + task.wait > 0
                task.was_offloaded = task.provider is not None and has_remote_part

    def _return_stranded_parts(self, snrs):
        for task in self.tasks:
            if task.bits > 0 and task.provider not in snrs[task.user]:
                task.local_cycles += task.remote_cycles + task.cloud_cycles
                task.remote_cycles = 0.0
                task.cloud_cycles = 0.0
                task.bits = 0.0
                task.wait = 0.0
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
            band = self.writes.band.get(user, 1) * self.scenario.bandwidth / sharers
            sinr = self.writes.sinr.get(user, 1) * powers[user] * snrs[user][target]
            rate = band * math.log2(1 + sinr)
            now = start
            for task in self._queue(user, "bits"):
                if task.due <= now + INSTANT:
                    continue
                if task.provider != target:
                    break
                now = work(task, "bits", rate, now, end)
                if task.bits == 0:
                    task.ready_at = now
            bill.joules[user] += powers[user] * self.devices[user]["radio_power"] * (now - start)
            bill.seconds_taken[user] += (1 - 1 / sharers) * (now - start)

    def _let_waits_pass(self, start, end):
        for task in self.tasks:
            if task.bits == 0 and task.wait > 0:
                task.ready_at = work(task, "wait", 1, max(start, task.ready_at), end)

    def _run_provider(self, name, start, end, bill):
        scenario = self.scenario
        provider = self.providers[name]
        held = []
        for task in self.tasks:
            is_ready = task.bits == task.wait == 0 and task.ready_at < min(end, task.due) - INSTANT
            if task.host == name and is_ready and task.remote_cycles > 0:
                held.append(task)
        weights = sum(task.weight for task in held)
        for task in held:
            share = task.weight / weights if weights else 1 / len(held)
            speed = share * provider.speed * self.writes.speed.get(name, 1)
            began = max(start, task.ready_at)
            cycles = task.remote_cycles
            seconds = work(task, "remote_cycles", speed, began, end) - began
            bill.seconds_taken[task.user] += (1 - 1 / len(held)) * seconds
            # A cycle takes the same energy at any speed that is written.
            joules = provider.watts * (cycles - task.remote_cycles) / provider.speed
            bill.providers += scenario.energy_cost * joules
        if held:
            upkeep = scenario.hardware_weight * scenario.provider_upkeep
            bill.providers += upkeep * scenario.step_seconds / scenario.slot_seconds

    def _end_tasks(self, start, end, bill):
        for task in self.tasks.copy():
            if task.local_cycles == task.bits == task.remote_cycles == task.wait == 0:
                until = max(start, task.worked_until)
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
        bill.fleet += self.writes.swarm_costs
        for k, flight in enumerate(self.flights):
            written = self.writes.swarms.get(k, {})
            action = self.steering[k][self.steps]
            for column, name in enumerate(("east", "north", "home")):
                action[column] = written.get(name, action[column])
            self.drains[k].append(written.get("drain", 0))
            place, _, hovering_seconds, was_forced = next(flight)
            swarm = self.providers["swarm", k]
            swarm.height = written.get("height", swarm.height)
            swarm.x, swarm.y = place.real, place.imag
            swarm.is_open = hovering_seconds > 0
            watts = self.fleet[k]["uavs"] * self.fleet[k]["flight_power"]
            joules = watts * (hovering_seconds + self.drains[k][-1])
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
            + bill.further[j]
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
        cost += sum(bill.further.total() for bill in self.bills)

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
