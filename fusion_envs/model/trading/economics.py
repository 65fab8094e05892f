"""The terms of Eq. 2: what a contract bills, and what it costs an agent pair."""

from fusion_envs.core.compiled import kernel
from fusion_envs.core.records import Record


@kernel
def drive_cost(params: Record, pair: Record, seconds: float) -> float:
    """ω₁·c^move: the cost of driving for that long."""
    return params.energy_cost * pair.drive_power * seconds


@kernel
def flight_cost(params: Record, pair: Record, uavs: int, slots: float) -> float:
    """ω₁·c^fly: the cost of keeping that many UAVs in the air for that many slots."""
    return params.energy_cost * pair.flight_power * uavs * slots * params.slot_seconds


@kernel
def compute_cost(params: Record, pair: Record) -> float:
    """ω₁·c^comp, for one task of the population's mean workload."""
    humans, machines = params.human_users, params.machine_users
    human_bits = (params.human_bits[0] + params.human_bits[1]) / 2
    machine_bits = (params.machine_bits[0] + params.machine_bits[1]) / 2
    bits = (humans * human_bits + machines * machine_bits) / (humans + machines)
    return params.energy_cost * params.cycles_per_bit * bits * pair.compute_power / pair.uav_speed


@kernel
def upkeep_cost(params: Record, pair: Record) -> float:
    """ω₂·c^hard: the cost of using the AP at all in a round."""
    return params.hardware_weight * pair.upkeep


@kernel
def billed_tasks(pair: Record, request: Record, uavs: int, slots: int) -> int:
    """N^Trad: the seats that a contract bills, summed over its slots.

    A "billed task" is one requested seat in one slot, whether or not a user's task takes it. Seats
    beyond the demand are not billed.
    """
    return min(request.demand, uavs * pair.uav_seats) * slots


@kernel
def uavs_needed(pair: Record, request: Record) -> int:
    """The fewest UAVs whose seats meet the demand."""
    return -(-request.demand // pair.uav_seats)  # This division rounds up.


@kernel
def fewest_uavs(params: Record, pair: Record, request: Record) -> int:
    """The smallest contract allowed."""
    return 1 if params.partial else uavs_needed(pair, request)


@kernel
def stop_value(params: Record, pair: Record, request: Record, uavs: int, price: float) -> float:
    """A stop's term of Eq. 2 at `price` for each billed seat, without the drive to the stop."""
    billed_seats = billed_tasks(pair, request, uavs, request.slots)
    margin = price - compute_cost(params, pair)
    return billed_seats * margin - flight_cost(params, pair, uavs, request.slots)
