"""Extensions that several test files use."""

import numpy as np

from fusion_envs import Extension
from fusion_envs.engine.stepping.hooks.fields import FIELDS
from helpers.resources_worlds import FLYING, SMALL

GROUPS = ("users", "providers", "swarms")
BRIEF = SMALL.replace(slots=2, slot_seconds=8)
BRIEF_FLIGHT = FLYING.replace(slots=2, slot_seconds=8)


def with_hook(hook, function):
    """An object of a class `Mine`, whose only hook calls that function with the step."""

    def method(self, step):
        function(step)

    return type("Mine", (Extension,), {hook: method})()


class Empty(Extension):
    pass


class Echo(Extension):
    """Reads every field in every hook, and writes back those that the hook may change."""

    def start(self, step):
        self._echo(step, "start")

    def prepare(self, step):
        self._echo(step, "prepare")

    def act(self, step):
        self._echo(step, "act")

    def transmit(self, step):
        self._echo(step, "transmit")

    def finish(self, step):
        self._echo(step, "finish")

    def _echo(self, step, hook):
        for name, fields in FIELDS.items():
            group = getattr(step, name)
            for field_name, field in fields.items():
                value = getattr(group, field_name)
                if hook in field.hooks:
                    setattr(group, field_name, value.tolist())


class Dials(Extension):
    """Each member of the groups sees its number and a goal, and pays for missing that goal.

    Its decision `dial` is 0.5 by default. Users also have the decision `pair`, of two levels.
    """

    def __init__(self, groups=GROUPS, price=1.0):
        self.groups = groups
        self.price = price

    def start(self, step):
        self.missed = dict.fromkeys(self.groups, 0.0)
        self.pairs = 0.0

    def prepare(self, step):
        self.goals = {}
        for name in self.groups:
            group = getattr(step, name)
            self.goals[name] = step.random.integers(0, 5, len(group)) / 4
            group.features["about"] = np.column_stack([np.arange(len(group)), self.goals[name]])
            group.decisions["dial"] = np.full(len(group), 0.5)
        if "users" in self.groups:
            step.users.decisions["pair"] = np.zeros((len(step.users), 2))

    def act(self, step):
        for name in self.groups:
            group = getattr(step, name)
            missed = np.abs(group.decisions["dial"] - self.goals[name])
            group.cost += self.price * missed
            self.missed[name] += missed.sum()
        if "users" in self.groups:
            self.pairs += (step.users.decisions["pair"] @ [1, 2]).sum()

    def metrics(self):
        return {f"missed_by_{name}": missed for name, missed in self.missed.items()} | {
            "pairs": self.pairs
        }
