"""Which tables a scenario's log has, and the watcher that fills them."""

from collections.abc import Mapping

from fusion_envs import Planner, Scenario, StepOutcome
from fusion_envs.engine import Played
from fusion_envs.model import game_of
from fusion_train.logs.devices import DeviceTasks, ProviderSteps, UserSteps
from fusion_train.logs.places import Bases, Sites
from fusion_train.logs.rows import Now, StepTable, Write
from fusion_train.logs.seat_tasks import SeatTasks
from fusion_train.logs.uavs import Contracts, SwarmSteps

_Table = StepTable | SwarmSteps | Contracts | Sites | Bases
_TABLE_OF_FLEET_ROLE = {"planner": "contracts", "pilot": "swarms"}


def table_names(scenario: Scenario) -> list[str]:
    names = ["tasks"]
    if scenario.device_queues:
        names += ["users", "providers"]
    if role := game_of(scenario).fleet_role:
        names.append(_TABLE_OF_FLEET_ROLE[role])
    if scenario.flight:
        names.append("bases")
    return [*names, "sites"]


class Log:
    """Watches one episode after another.

    Args:
        planner: The planner of the episodes, whose rule sets the prices of contracts.
        writers: For each of `table_names`, what takes its rows.
    """

    def __init__(self, scenario: Scenario, planner: Planner, writers: Mapping[str, Write]) -> None:
        self._scenario = scenario
        self._tables = [_table(name, scenario, planner, write) for name, write in writers.items()]
        self._episode = 0
        self._step = 0

    def add_step(self, step: StepOutcome) -> None:
        """Take the next step. The outcome must be of a batch with one episode."""
        scenario = self._scenario
        round_, slot = divmod(self._step // scenario.steps_per_slot, scenario.slots)
        now = Now(episode=self._episode, round=round_, slot=slot, step=self._step)
        for table in self._tables:
            table.add_step(now, step)
        self._step += 1

    def end_episode(self, played: Played) -> None:
        """Write the rest of the episode's rows, and get ready for the next episode."""
        for table in self._tables:
            table.end_episode(self._episode, played)
        self._episode += 1
        self._step = 0


def _table(name: str, scenario: Scenario, planner: Planner, write: Write) -> _Table:
    if name == "contracts":
        return Contracts(planner, write)
    if name == "swarms":
        return SwarmSteps(scenario, write)
    if name == "bases":
        return Bases(write)
    if name == "sites":
        return Sites(write)
    if name == "users":
        return UserSteps(scenario, write)
    if name == "providers":
        return ProviderSteps(scenario, write)
    if scenario.device_queues:
        return DeviceTasks(scenario, write)
    return SeatTasks(scenario, write)
