"""Makes SB3's `evaluate_policy` count whole episodes, by writing to two of its local arrays.

SB3 takes each row of a `VecEnv` for an environment, but here a row is one agent of an episode. So
`evaluate_policy` would share its `n_eval_episodes` out among the agents of a single episode, and
would keep a recurrent policy's state only in the rows that it counts. It has no argument for
either, and users call it themselves or through `EvalCallback`. The only way in is the call stack.

SB3 does not promise the names of its variables. So they are checked before each use, and where they
are not as expected, nothing is written and a warning says what is then wrong.
"""

import warnings
from collections.abc import Mapping
from inspect import currentframe
from traceback import walk_stack
from types import FrameType
from typing import Any, TypeGuard

import numpy as np
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.vec_env import VecEnv

_SB3_PACKAGES = ("stable_baselines3", "sb3_contrib")


def is_evaluating() -> bool:
    """Whether an evaluation of SB3's has called the environment."""
    return _evaluation_variables() is not None


def count_whole_episodes(num_envs: int, num_agents: int) -> None:
    """In a reset, make the evaluation count only the first agent of each episode."""
    variables = _evaluation_variables()
    if variables is None:
        return
    wanted = variables.get("n_eval_episodes")
    targets = variables.get("episode_count_targets")
    if not _has_an_entry_for_each_row(targets, num_envs * num_agents) or targets.sum() != wanted:
        _warn("it takes each agent for an episode, and its figures cover too few episodes")
        return
    # The first environments play one episode more, so that no episode of the sequence is skipped.
    shares = (targets.sum() + np.arange(num_envs)[::-1]) // num_envs
    targets[:] = 0
    targets[::num_agents] = shares


def mark_episode_starts(ended: np.ndarray) -> None:
    """In a step, tell the evaluation which rows start anew, also among those it does not count."""
    variables = _evaluation_variables()
    if variables is None:
        return
    starts = variables.get("episode_starts")
    if not _has_an_entry_for_each_row(starts, len(ended)):
        _warn("a recurrent policy may lose its memory in every step, and score wrongly")
        return
    starts[:] = ended


def _evaluation_variables() -> Mapping[str, Any] | None:
    """The local variables of the evaluation that has called the environment, if one has."""
    frames = [frame for frame, _ in walk_stack(currentframe())]
    for frame in frames:
        if frame.f_code.co_name == "evaluate_policy" and "episode_count_targets" in frame.f_locals:
            return frame.f_locals

    # SB3 may have changed. Whatever part of it plays episodes is an evaluation, unless it trains.
    caller = next((frame for frame in frames if not _is_inside_the_environment(frame)), None)
    if caller is None:
        return None
    package = caller.f_globals.get("__name__", "").partition(".")[0]
    is_training = isinstance(caller.f_locals.get("self"), BaseAlgorithm)
    if package in _SB3_PACKAGES and not is_training:
        return caller.f_locals
    return None


def _is_inside_the_environment(frame: FrameType) -> bool:
    """Whether the frame is of this module, of the environment, or of a wrapper around it."""
    return frame.f_globals is globals() or isinstance(frame.f_locals.get("self"), VecEnv)


def _has_an_entry_for_each_row(array: object, rows: int) -> TypeGuard[np.ndarray]:
    return isinstance(array, np.ndarray) and array.shape == (rows,) and array.flags.writeable


def _warn(consequence: str) -> None:
    warnings.warn(
        f"This version of SB3 evaluates in a way that fusion_agents does not know, so "
        f"{consequence}. Judge the policy with fusion_envs.rollout, or install "
        "stable-baselines3 2.9.",
        stacklevel=4,
    )
