"""The ESs as agents, where an extension gives providers something to decide."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium import spaces

from fusion_envs.core.errors import InputError
from fusion_envs.core.records import checked_numbers
from fusion_envs.engine.stepping.driver import Driver
from fusion_envs.model.providers import SERVER, provider_at
from fusion_envs.model.resources.devices import Devices
from fusion_envs.model.scenario import Scenario
from fusion_envs.model.signals import (
    Added,
    Answers,
    Signals,
    answered,
    answers_for,
    as_columns,
    as_trained,
    from_columns,
    levels_in,
    numbers_for,
    width_of,
    with_features,
)
from fusion_envs.parallel.added import as_features
from fusion_envs.parallel.batch import Info
from fusion_envs.resources.features import PROVIDER_FEATURES
from fusion_envs.resources.observation import describe_providers


class Servers:
    """What the ESs observe, and how they act. An action is a box of the providers' decisions.

    Attributes:
        names: Of the ESs that can have seats, if there is anything to decide.
        added: What the extensions give an ES to observe and to decide.
    """

    ROLE = "allocator"
    DETAILS = {"senders": 0, "parts": 0, "computed": 0.0, "cost": 0.0}  # noqa: RUF012

    def __init__(self, scenario: Scenario, signals: Signals) -> None:
        self.added = Added.of(signals.features["providers"], signals.decisions["providers"])
        sites = _sites_with_seats(scenario) if self.added.decisions else []
        self.names = [f"es_{site}" for site in sites]
        self._rows = provider_at(np.array(sites, np.int64), SERVER)
        self.features = PROVIDER_FEATURES + as_features(self.added.features)
        self.extras: dict[str, spaces.Space[Any]] = {}
        self._width = width_of(self.added.decisions)
        self.action_space = spaces.Box(-1, 1, (self._width,), np.float32)

    def observe(self, driver: Driver, info: Info) -> np.ndarray:
        """(envs, ESs, features)."""
        hosts = driver.device_queues.stock.providers
        rows = describe_providers(driver.round.parameters, hosts.ravel()).reshape(*hosts.shape, -1)
        return with_features(rows, driver.signals.features["providers"])[:, self._rows]

    def answers(self, driver: Driver, actions: Any) -> Answers:
        """A wrong action is refused."""
        shape = len(driver.episodes), len(self.names), self._width
        levels = levels_in(checked_numbers("The ESs' actions", actions, shape))
        return answers_for("providers", levels, driver.signals.decisions, self._rows)

    def like(self, driver: Driver, answers: Answers) -> np.ndarray:
        """The actions that say what allocators have answered."""
        decided = answered(driver.signals.decisions, [answers])["providers"]
        levels = as_columns(decided, driver.device_queues.stock.providers.shape)
        return numbers_for(levels[:, self._rows]).astype(np.float32)

    def details(self, driver: Driver, choices: np.ndarray) -> Info:
        traffic = driver.device_queues.held.traffic
        return {name: traffic[name][:, self._rows] for name in self.DETAILS}

    def as_row(self, actions: Sequence[Any]) -> np.ndarray:
        """Each ES's action, as those of a batch of one episode. A fault names its ES."""
        row = []
        for name, action in zip(self.names, actions, strict=True):
            try:
                row.append(checked_numbers("The action", action, (self._width,)))
            except InputError as error:
                raise InputError(f"For {name!r}: {error}") from None
        return np.array([row])

    def by_agent(self, actions: np.ndarray) -> list[Any]:
        """The opposite of `as_row`."""
        return list(actions[0])

    # For a policy that was trained with these agents, and now plays as an allocator

    def observe_devices(self, devices: Devices) -> np.ndarray:
        if len(devices.providers) <= self._rows.max():
            raise InputError(
                "A central policy plays only its own size. This scenario has fewer ESs."
            )
        features = as_trained(devices.provider_features, self.added.features, "feature")
        rows = describe_providers(devices.parameters, devices.providers)
        return with_features(rows, features)[self._rows]

    def decisions_for(self, devices: Devices, actions: np.ndarray) -> dict[str, np.ndarray]:
        """What an `Allocation` says for these actions. Other providers keep their defaults."""
        shapes = {
            f"providers.{name}": shape for name, shape in (self.added.decisions or {}).items()
        }
        defaults = as_trained(devices.decisions, shapes, "decision")
        levels = as_columns(defaults, devices.providers.shape)
        levels[self._rows] = levels_in(actions)
        return from_columns(levels, shapes)


def _sites_with_seats(scenario: Scenario) -> list[int]:
    given = scenario.site_seats or [None] * scenario.edge_servers
    most = [scenario.server_seats[1] if seats is None else seats for seats in given]
    return [site for site, seats in enumerate(most) if seats > 0]
