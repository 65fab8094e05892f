"""The online stage: human and machine users compete for servers and UAVs."""

from fusion_envs.online.observation import OPTION_FEATURES, PROVIDER_FEATURES, TASK_FEATURES
from fusion_envs.online.rewards import REWARDS
