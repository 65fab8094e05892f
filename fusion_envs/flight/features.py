"""The features of a swarm's observation, and of the state."""

from collections.abc import Sequence
from typing import NamedTuple

from fusion_envs.core.errors import InputError, whole_number
from fusion_envs.core.features import Feature, columns, numbered

FORECAST_SLOTS = 6
_OVERLOAD = "Users forecast for so many slots ahead, less the ES's seats"

SWARM_FEATURES = (
    Feature("progress", 1, 0, 1, "Share of the episode that has passed"),
    Feature("x", 1000, -100, 100, "Its position, from the mean of the sites (m)"),
    Feature("y", 1000, -100, 100, "Its position, from the mean of the sites (m)"),
    Feature("time_left", 600, 0, 1, "Until the episode ends (s)"),
    Feature("slot_left", 60, 0, 10, "Until the slot ends, and users may change cells (s)"),
    Feature("charge", 1, 0, 1, "Its battery, as a share of a full one"),
    Feature("spare", 600, 0, 10, "For how long it could hover and still get home (s)"),
    Feature("at_home", 1, 0, 1, "1 if it is at its vehicle"),
    Feature("homeward", 1, 0, 1, "1 if it flew home or charged in the last step"),
    Feature("home_east", 1000, -100, 100, "The way to its vehicle (m)"),
    Feature("home_north", 1000, -100, 100, "The way to its vehicle (m)"),
    Feature("seats", 10, 0, 100, "Its seats"),
    Feature("speed", 2e11, 0, 100, "Its processors' speed (cycles/s)"),
    Feature("reach", 1000, 0, 100, "How far it can fly in a step (m)"),
    Feature("served", 10, 0, 100, "The tasks that it admitted in the last step"),
)
# A swarm is on duty if it is in the air and not homeward. Top speed is above 95% of `airspeed`.
SITE_FEATURES = (
    Feature("valid", 1, 0, 1, "1 if there is such a site; if not, all its features are 0"),
    Feature("east", 1000, -100, 100, "The way there (m)"),
    Feature("north", 1000, -100, 100, "The way there (m)"),
    Feature("flight", 100, 0, 10, "The time that it takes at top speed (s)"),
    Feature("onward", 100, 0, 10, "The same, from there to home (s)"),
    Feature("stay", 600, -10, 10, "For how long it could hover there and still get home (s)"),
    Feature("price", 20, 0, 10, "Posted price (money)"),
    Feature("down", 1, 0, 1, "1 if its ES has an outage"),
    Feature("server_seats", 10, 0, 100, "The ES's seats, when it is up"),
    Feature("unseated", 10, 0, 100, "Users in its cell whom no ES seats now"),
    Feature("nearby", 10, 0, 100, "The same in other cells, by their overlap with this one"),
    Feature("surplus", 10, -100, 100, "Users in its cell now, less those forecast"),
    *(Feature(f"overload{n}", 10, -100, 100, _OVERLOAD) for n in range(FORECAST_SLOTS)),
    Feature("covered", 10, 0, 100, "Seats of other swarms on duty, by their overlap with it"),
    Feature("covered_for", 600, 0, 10, "Those swarms' `spare`, as a mean over the seats (s)"),
    Feature("approached", 10, 0, 100, "Seats of nearer swarms on duty that fly at it at top speed"),
)
OTHER_FEATURES = (
    Feature("other_valid", 1, 0, 1, "1 if there is such a swarm; if not, all its features are 0"),
    Feature("other_east", 1000, -100, 100, "The way to it (m)"),
    Feature("other_north", 1000, -100, 100, "The way to it (m)"),
    Feature("other_heading_east", 1, -1, 1, "Its last velocity, as a share of `airspeed`"),
    Feature("other_heading_north", 1, -1, 1, "Its last velocity, as a share of `airspeed`"),
    Feature("other_seats", 10, 0, 100, "Its seats"),
    Feature("other_spare", 600, 0, 10, "Its `spare` (s)"),
    Feature("other_homeward", 1, 0, 1, "Its `homeward`"),
)
_SWARM, _SITE = columns(SWARM_FEATURES), columns(SITE_FEATURES)
CELL_FEATURES = (
    SWARM_FEATURES[_SWARM.x],
    SWARM_FEATURES[_SWARM.y],
    *SITE_FEATURES[_SITE.price : _SITE.covered],
)
"""What the state has of every site: its position, and all that does not depend on the swarms."""


class View(NamedTuple):
    """How many sites and other swarms an observation shows."""

    sites: int = 8
    swarms: int = 3

    @classmethod
    def checked(cls, view: object) -> "View":
        if not isinstance(view, Sequence) or len(view) != 2:
            raise InputError(f"view must be a pair (sites, swarms), such as (8, 3), not {view!r}.")
        return cls(*(whole_number("Each number of view", count, 0, 5000) for count in view))

    @property
    def waypoints(self) -> int:
        """Home, and each site in view."""
        return 1 + self.sites

    @property
    def features(self) -> tuple[Feature, ...]:
        shown = numbered(SITE_FEATURES, self.sites) + numbered(OTHER_FEATURES, self.swarms)
        return SWARM_FEATURES + shown
