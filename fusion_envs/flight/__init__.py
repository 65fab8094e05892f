"""The flight stage: swarms of UAVs choose where to fly, and when to charge."""

from fusion_envs.flight.features import OTHER_FEATURES, SITE_FEATURES, SWARM_FEATURES, View
from fusion_envs.flight.rewards import REWARDS
