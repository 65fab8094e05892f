"""About how much memory an episode takes, so that too many are refused before they take it."""

from fusion_envs.engine.stepping.simulation import Simulation

RESULT_BYTES = 2000
"""The metrics of an episode that has been played."""

# The bytes of each part, rounded from the peak of a batch, which holds two episodes at a restart.
_FIXED = 15_000
_USER = 800
_EXTENDED_USER = 1400
_USER_WITH_QUEUES = 2400
_QUEUED_TASK = 450
_USER_IN_A_SLOT = 16
_PROVIDER_IN_A_SLOT = 190
_ROAD = 16
_FORECAST = 32


def episode_bytes(simulation: Simulation) -> int:
    scenario = simulation.scenario
    user = _EXTENDED_USER if scenario.extended else _USER
    if scenario.device_queues:  # At worst, every task waits until it is due.
        longest = max(scenario.human_target, scenario.machine_deadline[1])
        steps = min(longest / simulation.parameters["step_seconds"][0], scenario.episode_steps)
        user = _USER_WITH_QUEUES + round(scenario.arrival * steps * _QUEUED_TASK)
    slot = scenario.users * _USER_IN_A_SLOT + scenario.providers * _PROVIDER_IN_A_SLOT
    if scenario.flight:  # Pilots get a new forecast in every slot.
        slot += scenario.edge_servers * simulation.horizon * _FORECAST
    roads = (scenario.edge_servers + scenario.agent_pairs) * scenario.edge_servers
    return _FIXED + scenario.users * user + scenario.slots * slot + roads * _ROAD
