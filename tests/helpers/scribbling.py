"""An extension that writes random values to every field that it may, and notes what it wrote."""

import numpy as np

from fusion_envs import Extension
from helpers.resources_restatement import Writes


class Notes:
    """All copies of the extension share it.

    Attributes:
        writes: For each step, in the terms of the second statement.
        fields: Each group and field that was changed.
        balances: For each step, the cycles and the bits after `act`, and where they then went.
    """

    def __init__(self):
        self.writes = {}
        self.fields = set()
        self.balances = {}

    def __deepcopy__(self, memo):
        return self


def name_of(provider):
    """A provider's name in the second statement."""
    if provider < 0:
        return None
    return ("es", "swarm")[provider % 2], int(provider) // 2


def cycles_in(tasks):
    return tasks.local_cycles.sum() + tasks.remote_cycles.sum()


class Scribbler(Extension):
    def __init__(self, notes):
        self.notes = notes

    def prepare(self, step):
        writes = self.notes.writes[step.number] = Writes()
        users = step.users
        random = step.random
        seconds = step.scenario.human_target
        for user in range(len(users)):
            new = {
                "has_task": random.random() < 0.6,
                "bits": users.bits[user] * random.uniform(0.3, 2),
                "cycles": users.cycles[user] * random.uniform(0.3, 2),
                "deadline": random.uniform(0.2, 1.5) * seconds,
                "urgency": random.choice([0, 0.5, 4]),
            }
            writes.new_tasks[user] = self._write_some(step, "users", user, new)
        for user, provider in np.argwhere(users.snr > 0):
            factor = random.choice([0, 0.3, 3, 1], p=[0.07, 0.1, 0.1, 0.73])
            users.snr[user, provider] *= factor
            writes.snr[user, name_of(provider)] = factor
            self.notes.fields.add(("users", "snr"))
        self._change_speeds(step, writes)
        self._charge(step, writes)

    def act(self, step):
        writes = self.notes.writes[step.number]
        random = step.random
        for user in range(len(step.users)):
            for name in ("power", "frequency"):
                level = np.clip(random.uniform(-0.2, 1.4), 0, 1)
                if self._write_some(step, "users", user, {name: level}):
                    getattr(writes, name)[user] = level
        for row in np.flatnonzero(random.random(len(step.tasks)) < 0.25):
            key = step.tasks.user[row], step.tasks.step[row] * step.seconds
            writes.tasks[key] = self._change_task(step, row)
        for swarm in range(len(step.swarms)):
            new = {
                "east": random.uniform(-1.5, 1.5),
                "north": random.uniform(-1.5, 1.5),
                "home": random.random() < 0.2,
                "height": random.uniform(20, 200),
                "drain": random.uniform(0, 2) * step.seconds,
            }
            writes.swarms[swarm] = self._write_some(step, "swarms", swarm, new)
        self._change_speeds(step, writes)
        self._charge(step, writes)
        self.cycles = cycles_in(step.tasks)
        self.bits = step.tasks.bits.sum()

    def transmit(self, step):
        writes = self.notes.writes[step.number]
        users = step.users
        for name in ("band", "sinr"):
            factors = step.random.choice([0, 0.4, 1, 2.5], len(users), p=[0.05, 0.2, 0.55, 0.2])
            setattr(users, name, getattr(users, name) * factors)
            getattr(writes, name).update(enumerate(factors))
            self.notes.fields.add(("users", name))
        self._charge(step, writes)

    def finish(self, step):
        self._charge(step, self.notes.writes[step.number])
        self.notes.balances[step.number] = {
            "cycles": self.cycles,
            "cycles_left": cycles_in(step.tasks) + cycles_in(step.ended),
            "remote_cycles_done": step.providers.computed.sum(),
            "bits": self.bits,
            "bits_left": step.tasks.bits.sum() + step.ended.bits.sum(),
            "bits_sent": step.users.sent.sum(),
        }

    def _write_some(self, step, group, row, values, chance=0.25):
        """Write each of these values with that chance. Returns those that were written."""
        written = {name: value for name, value in values.items() if step.random.random() < chance}
        for name, value in written.items():
            getattr(getattr(step, group), name)[row] = value
            self.notes.fields.add((group, name))
        return written

    def _change_task(self, step, row):
        tasks = step.tasks
        random = step.random
        options = step.users.options[tasks.user[row]]
        options = options[options >= 0]
        new = {"local_cycles": random.choice([0, 3e8, 2e9]), "weight": random.choice([0, 0.5, 3])}
        written = self._write_some(step, "tasks", row, new, chance=0.5)
        if len(options) == 0:
            return written

        # A provider and a host that are open can take any part.
        provider = random.choice(options)
        host = random.choice(np.flatnonzero(step.providers.is_open))
        follows = tasks.host[row] == tasks.provider[row] or tasks.host[row] == host
        places = {"provider": provider}
        if not follows or random.random() < 0.5:
            places["host"] = host
        if places.get("host") == tasks.host[row]:  # The rules cannot see such a write.
            places["host"] = provider
        self._write_some(step, "tasks", row, places, chance=1)
        written |= {name: name_of(number) for name, number in places.items()}
        new = {
            "bits": random.choice([0, 1e6, 4e6]),
            "remote_cycles": random.choice([0, 1e9, 6e9]),
            "wait": random.uniform(0, 1.7) * step.seconds,
        }
        return written | self._write_some(step, "tasks", row, new, chance=0.4)

    def _change_speeds(self, step, writes):
        for provider in np.flatnonzero(step.providers.is_open):
            factor = step.random.choice([0.3, 1, 2])
            step.providers.speed[provider] *= factor
            name = name_of(provider)
            writes.speed[name] = writes.speed.get(name, 1) * factor
            self.notes.fields.add(("providers", "speed"))

    def _charge(self, step, writes):
        costs = {}
        for name in ("users", "providers", "swarms"):
            group = getattr(step, name)
            costs[name] = step.random.normal(0.2, 1, len(group))
            group.cost += costs[name]
            if len(group):
                self.notes.fields.add((name, "cost"))
        writes.user_costs.update(dict(enumerate(costs["users"])))
        writes.provider_costs += costs["providers"].sum()
        writes.swarm_costs += costs["swarms"].sum()
