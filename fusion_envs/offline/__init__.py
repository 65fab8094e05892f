"""The offline stage: vehicles carry UAVs to the servers that expect an overload."""

from fusion_envs.offline.game import REWARDS
from fusion_envs.offline.observation import PAIR_FEATURES, REQUEST_FEATURES, observe_draft
