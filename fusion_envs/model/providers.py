"""Providers: their record, and the one place that knows how they and the actions are numbered.

A provider has a kind and a place. An ES's place is its site, and so is that of the UAVs that are
contracted there. With flight, the place of a swarm is the number of its AP.
"""

from typing import Any

from fusion_envs.core.compiled import formula
from fusion_envs.core.records import record_type

SERVER, POOL, PROVIDER_KINDS = 0, 1, 2
VISIBLE_PLACES = 3
LOCAL = 0
ACTIONS = 1 + PROVIDER_KINDS * VISIBLE_PLACES
"""Action 0 is local. 1, 3 and 5 are the nearest ESs, and 2, 4 and 6 the nearest pools."""

PROVIDER = record_type(
    seats="i8 G; 0 for a pool outside its window or without a contract",
    speed="f8 f (cycles/s)",
    price="f8 p (money/task)",
    cycle_cost="f8 ω₁·e^comp / f (money/cycle)",
    upkeep="f8 ω₂·c^hard, for a slot in use (money)",
    signal_power="f8 For control messages (W)",
)


@formula
def provider_at(place: Any, kind: Any) -> Any:
    """The number of the provider of that kind at that place."""
    return PROVIDER_KINDS * place + kind


@formula
def kind_of(provider: Any) -> Any:
    """`SERVER` or `POOL`. There are two kinds, so the kind is the number's last bit."""
    return provider & 1


@formula
def place_of(provider: Any) -> Any:
    """The provider's site or AP. The provider -1, which stands for none, has the place -1."""
    return provider >> 1


@formula
def action_for(rank: int, kind: int) -> int:
    """The action for a user's nearest provider of a kind, if `rank` is 0; and so on."""
    return 1 + provider_at(rank, kind)


@formula
def actions_for(kind: int) -> range:
    """The actions that lead to providers of that kind, the nearest first."""
    return range(action_for(0, kind), ACTIONS, PROVIDER_KINDS)
