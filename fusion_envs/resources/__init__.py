"""The resources stage: users split their tasks, and choose their power and their clock speed."""

from fusion_envs.resources.actions import DISCRETE_LEVELS, actions_named, discrete_table
from fusion_envs.resources.features import FEATURES, LINK_FEATURES, USER_FEATURES
from fusion_envs.resources.rewards import REWARDS
