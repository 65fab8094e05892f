"""Episodes, the driver of a step, rollouts, and the seams where methods plug in."""

from fusion_envs.engine.assigning import refuse_setting
from fusion_envs.engine.catalogue import SCENARIOS, ScenarioLike, changed
from fusion_envs.engine.driver import Driver
from fusion_envs.engine.footprint import RESULT_BYTES
from fusion_envs.engine.own_rewards import OwnReward, RewardLike, is_own_reward, own_reward
from fusion_envs.engine.plugins import (
    DEFAULT_METHODS,
    AllocatorLike,
    ForecasterLike,
    PilotLike,
    PlannerLike,
    SchedulerLike,
    fleet_role,
    is_import_path,
    load_fleet_methods,
    load_method,
    load_users_method,
    registered,
    roles_in,
    users_role,
)
from fusion_envs.engine.rollouts import Played, metrics_by_name, play
from fusion_envs.engine.run_warnings import (
    NEVER_FLOWN,
    RunWarning,
    about_the_step,
    has_never_flown,
    warn_about_run,
    warnings_about,
)
from fusion_envs.engine.setting_warnings import warnings_about_settings
from fusion_envs.engine.simulation import Episode, Simulation
