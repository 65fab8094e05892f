"""About how much memory an episode takes, so that too many are refused before they take it."""

from fusion_envs.engine.simulation import Simulation

RESULT_BYTES = 2000
"""The metrics of an episode that has been played."""

# These are rounded from the peaks of batches, which hold the old and the new episodes at a restart.
_FIXED = 15_000
_USER, _EXTENDED_USER = 800, 1400
_USER_IN_A_SLOT, _PROVIDER_IN_A_SLOT = 16, 190
_STEP, _ROAD, _FORECAST = 36, 16, 32


def episode_bytes(simulation: Simulation) -> int:
    scenario = simulation.scenario
    user = _EXTENDED_USER if scenario.extended else _USER
    slot = scenario.users * _USER_IN_A_SLOT + scenario.providers * _PROVIDER_IN_A_SLOT
    slot += scenario.steps_per_slot * _STEP
    if scenario.flight:  # Pilots get a new forecast in every slot.
        slot += scenario.edge_servers * simulation.horizon * _FORECAST
    roads = (scenario.edge_servers + scenario.agent_pairs) * scenario.edge_servers
    return _FIXED + scenario.users * user + scenario.slots * slot + roads * _ROAD
