"""The settings that play no part in a scenario, each with the words that say why."""

from fusion_envs.model.scenario import Scenario


def _all_of(names: str, reason: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), reason)


WITHOUT_DEVICE_QUEUES = _all_of("decisions shared_band drop_cost", "unless device_queues is true")
WITHOUT_FLIGHT = _all_of(
    "airspeed battery_seconds charge_seconds start_charge fence", "unless flight is true"
)
WITHOUT_CONTRACTS = _all_of(
    """travel_noise lead_seconds drive_power vehicle_speed dwell_seconds recharge_rounds ants
    ant_iterations pheromone_exponent distance_exponent slack_exponent evaporation price_tolerance
    settlement partial late_stops windows""",
    "with flight or device queues, as no vehicle drives and no contract is made",
)
WITHOUT_SEATS = _all_of(
    "message_seconds signal_power weights", "with device queues, as nobody asks for a seat"
) | _all_of("price site_prices", "on the cost, as nobody pays a price with device queues")
WITHOUT_UAVS = _all_of(
    """agent_pairs bases travel_times uav_height uav_path_loss uav_gain_db terrain uavs uav_seats
    uav_speed flight_power uav_compute_power upkeep""",
    "with device queues unless flight is true, as no UAVs take part",
)


def switched_off(scenario: Scenario) -> dict[str, str]:
    """The settings that the scenario's other values leave without effect, in any game."""
    unread: dict[str, str] = {}
    if not scenario.human_users:
        unread |= _all_of("human_bits time_value human_target", "without HUs")
    if not scenario.machine_users:
        unread |= _all_of("machine_bits machine_reward machine_deadline", "without MUs")
    if not scenario.crowd:
        unread["crowd_size"] = "while crowd is 0"
    if not (scenario.crowd or scenario.outage):
        unread["spell_slots"] = "while outage and crowd are 0"
    if scenario.is_open_field:
        unread |= _all_of("sharpness demand_drift", 'while placement is "map"')
    if scenario.site_series == "own":
        unread["max_offset"] = 'while site_series is "own"'
    if scenario.device_queues and scenario.server_seats[1] == 0 and not scenario.site_seats:
        unread |= _all_of(
            "server_speed site_speeds server_power server_height server_path_loss server_gain_db",
            "while server_seats is 0, as there is no ES",
        )
    return unread
