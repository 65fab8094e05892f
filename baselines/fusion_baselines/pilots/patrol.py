"""`chase`, without its waste of battery and of time on the ground."""

import numpy as np

from fusion_baselines.pilots.places import with_places
from fusion_baselines.pilots.rules import actions_towards, best_pairs, flight_seconds, places_of
from fusion_envs import Sky

# The first three were chosen on training episodes of `flight`, of 1,800 s and of 4,200 s.
PATIENCE_SECONDS = 80.0
"""A site's worth to a swarm falls by 1/e with a flight of this long."""
EARLY_CHARGE = 0.7
"""A swarm may take its turn to charge once it has less than this share of a battery to spare."""
CHARGING_SHARE = 1 / 6
"""It does so if fewer than this share of the swarms are charging."""
CIRCLING_SPEED = 10.0
"""A UAV draws least power at about this speed (m/s), a quarter less than when it hovers."""


class Patrol:
    """Like `chase`, it gives swarms to near sites where many users have no seat now.

    But a swarm circles over its site, and charges only what the rest of the episode needs. The
    swarms also take turns to charge, so that they are seldom all on the ground.

    With device queues they take no turns, and charge before their first take-off instead. On
    `joint` a trip home takes about as long as the charging, so each one that is saved counts.
    """

    stateless = True

    def steer(self, sky: Sky, seed: int) -> np.ndarray:
        sky = with_places(sky)
        step_seconds = sky.params["step_seconds"]
        seconds_left = (sky.scenario.episode_steps - sky.step) * step_seconds
        is_on_duty = _on_duty(sky, seconds_left)

        flights = flight_seconds(sky)
        shares = np.exp(-flights / PATIENCE_SECONDS)
        shares[~is_on_duty] = 0
        shares[flights > seconds_left] = 0
        sites = best_pairs(shares, sky.swarms["seats"].copy(), sky.cells["unseated"].copy())

        places = places_of(sky.swarms)
        has_site = sites >= 0
        centres = np.where(has_site[:, None], places_of(sky.sites)[sites], places)
        # In long steps a wider circle would leave the site's users behind.
        diameter = min(CIRCLING_SPEED * step_seconds, sky.scenario.coverage / 2)
        goals = _next_on_circle(places, centres, diameter)
        flies = has_site | (is_on_duty & sky.swarms["airborne"])
        return actions_towards(sky.parameters, sky.swarms, goals, flies)


def _on_duty(sky: Sky, seconds_left: float) -> np.ndarray:
    """Which swarms are to serve users. The others fly home, or go on charging."""
    swarms = sky.swarms
    full = sky.scenario.battery_seconds
    has_enough = swarms["battery"] >= min(full, seconds_left)
    is_on_duty = ~swarms["homeward"] | has_enough
    if sky.scenario.device_queues:
        return has_enough if sky.step == 0 else is_on_duty

    has_room = np.count_nonzero(~is_on_duty) < round(CHARGING_SHARE * len(swarms))
    spare = np.where(is_on_duty, swarms["spare"], np.inf)
    if has_room and spare.min() < min(EARLY_CHARGE * full, seconds_left):
        is_on_duty[spare.argmin()] = False
    return is_on_duty


def _next_on_circle(places: np.ndarray, centres: np.ndarray, diameter: float) -> np.ndarray:
    """Where each swarm heads: for its centre if that is far, and else across the circle around it.

    A step is a straight line, so to circle is to cross from one side to the other.
    """
    ways = centres - places
    distances = np.linalg.norm(ways, axis=1, keepdims=True)
    angles = np.arctan2(ways[:, 1], ways[:, 0])
    far_sides = centres + diameter / 2 * np.column_stack([np.cos(angles), np.sin(angles)])
    return np.where(distances < 1.5 * diameter, far_sides, centres)
