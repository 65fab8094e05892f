"""The online stage: human and machine users compete for servers and UAVs."""

from fusion_envs.online.features import (
    BACKLOG_FEATURES,
    OPTION_FEATURES,
    PROVIDER_FEATURES,
    QUEUE_FEATURES,
    RUNNING_FEATURES,
    TASK_FEATURES,
    USER_FEATURES,
    VALID_COLUMNS,
)
from fusion_envs.online.rewards import REWARDS
