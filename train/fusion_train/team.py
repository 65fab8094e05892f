"""The loaded methods that play an episode together."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from fusion_envs import Pilot, Planner, Scenario, Scheduler, load_scheduler
from fusion_envs.engine import Played, Simulation, load_fleet_methods, play


class Team(NamedTuple):
    planner: Planner
    """With flight, this is a stand-in that signs no contracts."""
    pilot: Pilot | None
    """Without flight, this is None."""
    scheduler: Scheduler

    def play(
        self, simulation: Simulation, seeds: Sequence[int], **options: Any
    ) -> Iterator[Played]:
        """Play the episodes of these seeds. The `options` are those of the engine's `play`."""
        planner = None if simulation.scenario.flight else self.planner
        return play(
            simulation,
            seeds,
            planner=planner,
            pilot=self.pilot,
            scheduler=self.scheduler,
            **options,
        )


def load_team(
    scenario: Scenario, *, scheduler: str, planner: str | None = None, pilot: str | None = None
) -> Team:
    """Load methods by their names. A planner or pilot that is left out is the default one."""
    loaded_planner, loaded_pilot = load_fleet_methods(scenario, planner, pilot)
    return Team(planner=loaded_planner, pilot=loaded_pilot, scheduler=load_scheduler(scheduler))
