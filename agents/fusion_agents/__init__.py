"""DQN, PPO and MADDPG on both stages, and the adapter that hands the online stage to SB3."""

from fusion_agents.run_folder import load_policy
from fusion_agents.training import train
from fusion_agents.vec_env import OnlineEvalEnv, OnlineVecEnv

__all__ = ["OnlineEvalEnv", "OnlineVecEnv", "load_policy", "train"]
