"""Every parameter of the model, in SI units and an abstract currency."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from fusion_envs.core.errors import InputError, one_of, whole_number
from fusion_envs.core.projection import Projection
from fusion_envs.core.settings import Settings, name_of
from fusion_envs.data.trace import MAX_SITES
from fusion_envs.model.providers import PROVIDER_KINDS

MAX_TASKS_PER_ROUND = 5_000_000
MAX_PAIR_UAVS = 100
MAX_STEPS = 1_000_000
OWN_MODELS = ("workload", "channel")
DECISIONS = ("share", "power", "frequency")
"""What a user with device queues may decide, besides its task's provider."""
SITE_SETTINGS = {
    "site_speeds": "server_speed",
    "site_seats": "server_seats",
    "site_prices": "price",
}
"""What can be given for each site, and the range that it replaces."""


def _pair(value: Any) -> Any:
    """One number stands for a range of no width."""
    if isinstance(value, int | float):
        return value, value
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"give one number or [low, high], not {value!r}")
    return value


def _ascending(bounds: tuple[float, float]) -> tuple[float, float]:
    if bounds[0] > bounds[1]:
        raise ValueError(f"the range {list(bounds)} is reversed: write [low, high]")
    return bounds


def _decisions(value: Any) -> tuple[str, ...]:
    """The names in the order of `DECISIONS`, which is their order in an action."""
    if not isinstance(value, list | tuple | set | frozenset):
        raise ValueError(f'give a list, such as ["share", "power"], not {value!r}')
    names = {one_of("decision", name, DECISIONS) for name in value}
    return tuple(name for name in DECISIONS if name in names)


Positive = Annotated[float, Field(ge=1e-9, le=1e18)]
Amount = Annotated[float, Field(ge=0, le=1e18)]
Share = Annotated[float, Field(ge=0, le=1)]
Exponent = Annotated[float, Field(ge=0, le=10)]
Decibels = Annotated[float, Field(ge=0, le=300)]
Coordinate = Annotated[float, Field(ge=-1e8, le=1e8)]
_Seats = Annotated[int, Field(ge=1, le=100_000)]
_ServerSeats = Annotated[int, Field(ge=0, le=100_000)]
_Uavs = Annotated[int, Field(ge=1, le=MAX_PAIR_UAVS)]
_ORDERED = (BeforeValidator(_pair), AfterValidator(_ascending))
PositiveRange = Annotated[tuple[Positive, Positive], *_ORDERED]
AmountRange = Annotated[tuple[Amount, Amount], *_ORDERED]
ShareRange = Annotated[tuple[Share, Share], *_ORDERED]
SeatRange = Annotated[tuple[_Seats, _Seats], *_ORDERED]
ServerSeatRange = Annotated[tuple[_ServerSeats, _ServerSeats], *_ORDERED]
UavRange = Annotated[tuple[_Uavs, _Uavs], *_ORDERED]
OwnModel = Annotated[Any, PlainSerializer(name_of, when_used="json-unless-none")]
"""An object, or its import path. An environment loads and checks it."""


class Scenario(Settings):
    """The settings of a simulation; the defaults are the scenario `default`.

    A pair is a range, drawn uniformly. docs/settings.md gives each meaning and unit.
    """

    # Size
    human_users: int = Field(default=60, ge=0, le=250_000)
    machine_users: int = Field(default=60, ge=0, le=250_000)
    edge_servers: int = Field(default=12, ge=1, le=MAX_SITES)
    agent_pairs: int = Field(default=6, ge=0, le=5000)

    # Map
    map_side: Positive = 1000.0
    sites: tuple[tuple[Coordinate, Coordinate], ...] | None = None
    site_names: tuple[str, ...] | None = None
    projection: Projection | None = None
    site_series: Literal["random", "own"] = "random"
    busiest_sites: int | None = Field(default=None, ge=1)
    travel_times: tuple[tuple[Amount, ...], ...] | None = None
    travel_noise: Share = 0.0
    site_speeds: tuple[Positive | None, ...] | None = None
    site_seats: tuple[_ServerSeats | None, ...] | None = None
    site_prices: tuple[Amount | None, ...] | None = None
    layout_seed: int | None = Field(default=None, ge=0, lt=2**63)

    # Time and demand
    rounds: int = Field(default=1, ge=1, le=1000)
    slots: int = Field(default=10, ge=1, le=200)
    slot_seconds: Positive = 60.0
    step_seconds: Positive | None = None
    lead_seconds: Amount = 120.0
    sharpness: Exponent = 1.0
    base_load: Positive = 0.05
    max_offset: int = Field(default=23, ge=0, le=1_000_000)
    demand_drift: Share = 0.0
    arrival: float = Field(default=1.0, ge=1e-9, le=1)
    population: Literal["fixed", "load"] = "fixed"

    # Surprises
    outage: Share = 0.0
    crowd: Share = 0.0
    crowd_size: float = Field(default=0.12, ge=0, le=100)
    spell_slots: float = Field(default=4.0, ge=1, le=1e9)

    # Users
    human_bits: PositiveRange = (10e6, 55e6)
    machine_bits: PositiveRange = (100e6, 550e6)
    cycles_per_bit: Positive = 600.0
    local_speed: PositiveRange = (1e9, 2e9)
    local_power: AmountRange = (0.5, 1.0)
    radio_power: PositiveRange = (0.2, 0.4)
    time_value: Positive = 5.0
    energy_value: Amount = 0.2
    machine_reward: PositiveRange = (80.0, 120.0)
    machine_deadline: PositiveRange = (5.0, 20.0)
    human_target: Positive = 3.0
    user_speed: AmountRange | None = None

    # Links
    bandwidth: Positive = 50e6
    coverage: Positive = 200.0
    server_height: Positive = 25.0
    server_path_loss: Exponent = 2.5
    server_gain_db: Decibels = 74.0
    uav_height: Positive = 100.0
    uav_path_loss: Exponent = 2.2
    uav_gain_db: Decibels = 72.0
    shadowing_db: float = Field(default=0.0, ge=0, le=50)
    rician_k: Amount | None = None
    terrain: Literal["suburban", "urban", "dense-urban", "high-rise"] | None = None
    min_snr_db: float | None = Field(default=None, ge=-100, le=300)
    message_seconds: Amount = 0.008
    signal_power: AmountRange = (6.0, 20.0)

    # Edge servers
    server_speed: PositiveRange = (1e12, 3e12)
    server_seats: ServerSeatRange = (6, 8)
    server_power: AmountRange = (200.0, 400.0)
    price: AmountRange = (10.0, 25.0)

    # Agent pairs
    uavs: UavRange = (8, 10)
    uav_seats: SeatRange = (1, 2)
    uav_speed: PositiveRange = (1e10, 3e10)
    drive_power: AmountRange = (2000.0, 4000.0)
    flight_power: AmountRange = (100.0, 200.0)
    uav_compute_power: AmountRange = (20.0, 40.0)
    upkeep: AmountRange = (30.0, 60.0)
    vehicle_speed: Positive = 10.0
    dwell_seconds: Amount = 20.0
    recharge_rounds: int = Field(default=0, ge=0, le=1000)

    # Flight
    flight: bool = False
    airspeed: float = Field(default=20.0, ge=1e-3, le=1000)
    battery_seconds: Positive = 600.0
    charge_seconds: Positive = 300.0
    start_charge: ShareRange = (1.0, 1.0)

    # Device queues
    device_queues: bool = False
    decisions: Annotated[tuple[str, ...], BeforeValidator(_decisions)] = DECISIONS
    shared_band: bool = True
    drop_cost: Amount = 20.0

    # Costs
    energy_cost: Amount = 3e-4
    hardware_weight: Amount = 1.0
    provider_upkeep: Amount = 2.0

    # eACO-VRP and Off-AIC²
    ants: int = Field(default=10, ge=1, le=10_000)
    ant_iterations: int = Field(default=20, ge=1, le=100_000)
    pheromone_exponent: Exponent = 1.0
    distance_exponent: Exponent = 1.0
    slack_exponent: Exponent = 1.0
    evaporation: float = Field(default=0.1, gt=0, lt=1)
    price_tolerance: Positive = 0.05

    # Readings of the paper
    weights: Literal["congestion", "unit"] = "congestion"
    settlement: Literal["band", "critical"] = "band"
    partial: bool = True
    late_stops: bool = True
    windows: Literal["forecast", "random"] = "forecast"

    # Your own model
    workload: OwnModel = None
    channel: OwnModel = None

    @property
    def users(self) -> int:
        return self.human_users + self.machine_users

    @property
    def user_names(self) -> list[str]:
        """The users as agents, in their order in every array."""
        humans = [f"hu_{j}" for j in range(self.human_users)]
        return humans + [f"mu_{j}" for j in range(self.machine_users)]

    @property
    def providers(self) -> int:
        """How many provider numbers there are.

        With flight the UAVs' place is their AP, and some numbers stand for no provider.
        """
        places = max(self.edge_servers, self.agent_pairs) if self.flight else self.edge_servers
        return PROVIDER_KINDS * places

    @property
    def queues(self) -> bool:
        return self.step_seconds is not None

    @property
    def keeps_places(self) -> bool:
        """Whether a user's next task arises where the user is, rather than at a new place."""
        return self.user_speed is not None or self.device_queues

    @property
    def mean_urgency(self) -> float:
        """The users' mean κ, if an MU's reward and deadline are in the middle of their ranges."""
        of_machines = sum(self.machine_reward) / sum(self.machine_deadline)
        return (self.human_users * self.time_value + self.machine_users * of_machines) / self.users

    @property
    def sporadic(self) -> bool:
        """Whether the built-in model can leave a user without a task."""
        return self.arrival < 1 or self.population == "load"

    @property
    def extended(self) -> bool:
        """Whether a user can be busy or without a task, so that observations say more."""
        return self.queues or self.sporadic or self.workload is not None

    @property
    def has_own_model(self) -> bool:
        return self.workload is not None or self.channel is not None

    @property
    def price_range(self) -> tuple[float, float]:
        """The lowest and highest price that an ES can have."""
        if not self.site_prices:
            return self.price
        prices = [price for price in self.site_prices if price is not None]
        if None in self.site_prices:  # Such a site draws its price from the range.
            prices.extend(self.price)
        return min(prices), max(prices)

    @property
    def steps_per_slot(self) -> int:
        return round(self.slot_seconds / self.step_seconds) if self.step_seconds else 1

    @property
    def episode_steps(self) -> int:
        return self.rounds * self.slots * self.steps_per_slot

    def project(self, latitude: Any, longitude: Any) -> tuple[Any, Any]:
        """Degrees as x and y in the sites' metres. It takes numbers or arrays."""
        if self.projection is None:
            raise InputError("project needs `sites` from a file of latitudes and longitudes.")
        latitude, longitude = np.broadcast_arrays(
            np.array(latitude, float), np.array(longitude, float)
        )
        if (np.abs(latitude) > 90).any():
            raise InputError("A latitude must be from -90 to 90. Are the two the wrong way round?")
        return self.projection.metres(latitude, longitude)

    def site_name(self, site: int) -> str:
        """How pictures and messages refer to a site."""
        if self.site_names:
            return f"ES {site} ({self.site_names[site]})"
        return f"ES {site}"

    @model_validator(mode="before")
    @classmethod
    def _share_users(cls, values: Any) -> Any:
        """Turn `users`, which is no field, into HUs and MUs in the proportion that they have."""
        if not isinstance(values, dict) or "users" not in values:
            return values
        values = dict(values)

        def count_of(name: str) -> int:
            return whole_number(name, values.get(name, cls.model_fields[name].default), 0)

        total = whole_number("users", values.pop("users"), 1)
        humans = count_of("human_users")
        machines = count_of("machine_users")
        scaled = round(total * humans / (humans + machines)) if humans or machines else total // 2
        return values | {"human_users": scaled, "machine_users": total - scaled}

    @model_validator(mode="after")
    def _check_times(self) -> Self:
        slot = self.slot_seconds
        step = self.step_seconds or slot
        if not math.isclose(step * self.steps_per_slot, slot):
            raise ValueError(f"step_seconds is {step:g}, and must divide slot_seconds, {slot:g}")
        if self.device_queues and not self.queues:
            raise ValueError("device_queues needs step_seconds, the time between two choices")
        if self.episode_steps > MAX_STEPS:
            raise ValueError(f"an episode has more than the limit of {MAX_STEPS:,} steps")
        if self.user_speed and self.user_speed[1] * slot > 1000 * self.coverage:
            raise ValueError("user_speed would cross a cell more than 1,000 times in a slot")
        # At least one slot passes between two spells, which limits the share that they can fill.
        largest_share = self.spell_slots / (self.spell_slots + 1)
        for name in ("outage", "crowd"):
            share = getattr(self, name)
            if largest_share < share < 1:
                least = math.ceil(100 * share / (1 - share) - 1e-9) / 100
                raise ValueError(f"{name} = {share:g} needs spell_slots of at least {least:.12g}")
        return self

    @model_validator(mode="after")
    def _check_sizes(self) -> Self:
        if self.users == 0:
            raise ValueError("human_users and machine_users are both 0: there must be a user")
        if self.flight and not self.agent_pairs:
            raise ValueError("flight needs a swarm, but agent_pairs is 0")
        if self.users * self.slots > MAX_TASKS_PER_ROUND:
            raise ValueError(f"users × slots is above the limit of {MAX_TASKS_PER_ROUND:,}")
        return self

    @model_validator(mode="after")
    def _check_sites(self) -> Self:
        count = self.edge_servers
        if self.sites is not None and len(self.sites) != count:
            raise ValueError(f"sites has {len(self.sites)} rows, but edge_servers is {count}")
        names = self.site_names
        if names is not None and (len(names) != count or len(set(names)) != count):
            raise ValueError(
                f"site_names must be {count} distinct names, as edge_servers is {count}"
            )
        for name in SITE_SETTINGS:
            values = getattr(self, name)
            if values is not None and len(values) != count:
                raise ValueError(f"{name} has {len(values)} values, but edge_servers is {count}")
        if self.busiest_sites and self.site_series != "own":
            raise ValueError(
                'busiest_sites needs site_series = "own", or a site has no load of its own'
            )
        times = self.travel_times
        if times is not None and (len(times) != count or any(len(row) != count for row in times)):
            raise ValueError(f"travel_times must be {count} × {count}, as edge_servers is {count}")
        return self
