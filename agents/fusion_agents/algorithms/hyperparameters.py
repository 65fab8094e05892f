"""The learners' settings, and the tuned defaults for each stage."""

import math
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from typing import Any, Literal

from pydantic import Field

from fusion_envs import InputError, Scenario
from fusion_envs.core import Settings, name_of, one_of
from fusion_envs.engine import is_own_reward
from fusion_envs.model import Share
from fusion_envs.stages import STAGES


class Hyperparameters(Settings):
    """What every learner has. A step is one user's choice online, and one decision offline.

    In flight it is one swarm's move.
    """

    network: str
    """The kind of network, which follows from the stage and the algorithm."""
    steps: int = Field(ge=1)
    reward: str
    envs: int = Field(ge=1, le=4096)
    actions: Literal["velocity", "waypoint", "box", "hybrid", "discrete"] | None = None
    """In the stages whose environments have several kinds of action."""
    hidden: int = Field(default=64, ge=1, le=4096)
    additive: bool = False
    """Offline only: values have a term for each open request."""
    learning_rate: float = Field(gt=0)
    """The rate at the start. It falls linearly to a twentieth."""
    batch_size: int = Field(ge=2, le=1_000_000)
    gamma: Share
    checkpoints: int = Field(default=20, ge=1)
    validation_episodes: int = Field(default=20, ge=1)

    def learning_rate_at(self, step: int) -> float:
        return self.learning_rate * max(0.05, 1 - step / self.steps)


class PpoSettings(Hyperparameters):
    rollout_steps: int = Field(ge=2, le=10_000_000)
    epochs: int = Field(ge=1)
    gae_lambda: Share = 0.8
    clip_range: float = Field(default=0.2, gt=0)
    entropy: float = Field(ge=0)
    critic_hidden: int = Field(default=0, ge=0, le=4096)
    """The width of a critic of its own kind; 0 makes the critic a network like the actor."""
    imitate: tuple[str, ...] = ()
    """The method that the learner copies before it learns by itself."""
    imitation_steps: int = Field(default=500_000, ge=0)
    """For so many of its `steps`. By default that is no more than a quarter of them."""
    circles: bool = False
    """For swarms with velocities: the network may aim past a site, and so circle over it."""
    hints: bool = False
    """For swarms: the network is told which sites others take, and whether its battery lasts."""
    goal_steps: int = Field(default=0, ge=0, le=1000)
    """For swarms with velocities: above 0, the network picks goals, and a rule flies to them.

    In training a goal holds for so many steps of the environment, which all count in `steps`.
    `rollout_steps` and `batch_size` count goals, and `gamma` discounts from one goal to the next.
    """

    @property
    def picks_goals(self) -> bool:
        return self.actions == "velocity" and self.goal_steps > 0


class JointSettings(PpoSettings):
    """The users' settings, and the swarms' under names that start with `swarm_`."""

    swarm_share: float = Field(gt=0, lt=1)
    """The share of `steps`, and of `imitation_steps`, that are the swarms'."""
    swarm_reward: Literal["own", "team", "blend"]
    swarm_envs: int = Field(ge=1, le=4096)
    swarm_rollout_steps: int = Field(ge=2, le=10_000_000)
    swarm_gamma: Share
    swarm_learning_rate: float = Field(gt=0)
    swarm_hidden: int = Field(ge=1, le=4096)
    swarm_critic_hidden: int = Field(ge=0, le=4096)
    swarm_batch_size: int = Field(ge=2, le=1_000_000)
    swarm_epochs: int = Field(ge=1)
    swarm_gae_lambda: Share
    swarm_clip_range: float = Field(gt=0)
    swarm_entropy: float = Field(ge=0)
    swarm_imitation_steps: int | None = Field(default=None, ge=0)
    """If given, the swarms imitate for so many of their steps, and not for their share."""

    def of_users(self) -> PpoSettings:
        shared = {name: getattr(self, name) for name in PpoSettings.model_fields}
        return PpoSettings(**shared | self._steps_of(1 - self.swarm_share) | {"network": "devices"})

    def of_swarms(self) -> PpoSettings:
        settings = self._steps_of(self.swarm_share)
        for name in PpoSettings.model_fields:
            if (value := getattr(self, f"swarm_{name}", None)) is not None:
                settings[name] = value
        return PpoSettings(
            **settings,
            network="swarms",
            actions="velocity",
            circles=self.circles,
            hints=self.hints,
            goal_steps=self.goal_steps,
        )

    def _steps_of(self, share: float) -> dict[str, Any]:
        return {
            "steps": math.ceil(share * self.steps),
            "imitation_steps": math.ceil(share * self.imitation_steps),
        }


class GnnSettings(PpoSettings):
    polls: int = Field(default=5, ge=0, le=100)


class ReplaySettings(Hyperparameters):
    buffer_steps: int = Field(ge=1, le=10_000_000)
    warm_up_steps: int = Field(ge=0)
    replay_ratio: float = Field(gt=0)
    """How often the average step is replayed."""
    tau: Share
    """The share by which target networks follow, after each step of the environments."""
    final_exploration: Share
    exploration_share: float = Field(default=1 / 3, gt=0, le=1)
    """The part of the run over which exploration falls."""
    return_steps: int = Field(default=1, ge=1, le=100)
    """DQN only: the number of real rewards in a target."""

    def exploration_at(self, step: int) -> float:
        """The chance of a random open action; for velocities, the noise's standard deviation."""
        return max(self.final_exploration, 1 - step / (self.exploration_share * self.steps))


class MaddpgSettings(ReplaySettings):
    temperature: float = Field(default=2.0, gt=0)
    logit_penalty: float = Field(default=3e-4, ge=0)


# Without queues no action changes a later slot, so online learners look no further than this one.
# Under `marginal` a seat costs its taker nothing for the user whom it keeps out, so learners that
# converge crowd the ESs.
_ONLINE: dict[str, Any] = {
    "reward": "difference", "gamma": 0.0, "envs": 16, "hidden": 32, "steps": 1_000_000,
    "learning_rate": 5e-3, "network": "users",
}  # fmt: skip
_REPLAY: dict[str, Any] = {
    "buffer_steps": 100_000, "warm_up_steps": 10_000, "replay_ratio": 2, "tau": 0.05,
    "exploration_share": 0.03,
}  # fmt: skip
# A strong discount makes a weak AP take an ES that a later, stronger one would serve better.
_OFFLINE: dict[str, Any] = {
    "reward": "welfare", "envs": 16, "additive": True, "checkpoints": 10, "network": "stops",
}  # fmt: skip

# A swarm's flight pays a minute or more later, and most of what a swarm earns would otherwise have
# gone to another swarm.
_FLIGHT: dict[str, Any] = {
    "network": "swarms", "reward": "blend", "gamma": 0.96, "envs": 24, "hidden": 32,
    "checkpoints": 6, "validation_episodes": 10,
}  # fmt: skip

# Slowing down saves energy now, and drops tasks ten steps later. Under `own`, users crowd a band.
_RESOURCES: dict[str, Any] = {
    "network": "devices", "reward": "toll", "gamma": 0.96, "envs": 16, "checkpoints": 6,
    "validation_episodes": 10,
}  # fmt: skip

# Steps are short here, so a flight takes dozens of them, and a charge pays minutes later.
_SWARMS_OVER_DEVICES: dict[str, Any] = {
    "steps": 3_000_000, "envs": 64, "rollout_steps": 7680, "batch_size": 960, "epochs": 3,
    "entropy": 0.002, "gamma": 0.99, "circles": True, "hints": True, "goal_steps": 5,
}  # fmt: skip

DEFAULTS: Mapping[str, Mapping[str, Hyperparameters]] = {
    "online": {
        "ppo": PpoSettings(
            **_ONLINE, batch_size=960, rollout_steps=3840, epochs=2, entropy=0.01, critic_hidden=32
        ),
        "gnn": GnnSettings(
            **_ONLINE | {"network": "polls", "learning_rate": 3e-3, "checkpoints": 5},
            batch_size=960, rollout_steps=3840, epochs=2, entropy=0.005, critic_hidden=32,
        ),
        "dqn": ReplaySettings(**_ONLINE, **_REPLAY, batch_size=960, final_exploration=0.02),
        "maddpg": MaddpgSettings(**_ONLINE, **_REPLAY, batch_size=720, final_exploration=0.05),
    },
    "offline": {
        "ppo": PpoSettings(
            **_OFFLINE, steps=60_000, learning_rate=2e-3, batch_size=256, gamma=1.0,
            rollout_steps=1024, epochs=3, entropy=0.01, gae_lambda=0.5,
        ),
        "dqn": ReplaySettings(
            **_OFFLINE, steps=60_000, learning_rate=1e-3, batch_size=128, gamma=0.99,
            buffer_steps=100_000, warm_up_steps=1000, replay_ratio=8, tau=0.02,
            final_exploration=0.05, exploration_share=0.2,
        ),
    },
    "flight": {
        "ppo": PpoSettings(
            **_FLIGHT, actions="velocity", steps=1_000_000, learning_rate=4e-3, batch_size=720,
            rollout_steps=4320, epochs=2, entropy=0.0, gae_lambda=0.85,
        ),
        "dqn": ReplaySettings(
            **_FLIGHT, actions="waypoint", steps=600_000, learning_rate=2e-3, batch_size=288,
            buffer_steps=200_000, warm_up_steps=10_000, replay_ratio=2, tau=0.05,
            final_exploration=0.05, exploration_share=0.1, return_steps=4,
        ),
        "maddpg": MaddpgSettings(
            **_FLIGHT, actions="velocity", steps=600_000, learning_rate=2e-3, batch_size=432,
            buffer_steps=200_000, warm_up_steps=10_000, replay_ratio=1.5, tau=0.05,
            final_exploration=0.3, exploration_share=0.1, logit_penalty=0.002,
        ),
    },
    "resources": {
        "ppo": PpoSettings(
            **_RESOURCES, actions="hybrid", steps=7_000_000, learning_rate=4e-3, batch_size=2048,
            rollout_steps=38_400, epochs=2, entropy=0.0, gae_lambda=0.95, imitation_steps=400_000,
        ),
        "dqn": ReplaySettings(
            **_RESOURCES, actions="discrete", steps=1_500_000, learning_rate=2e-3, batch_size=1280,
            buffer_steps=300_000, warm_up_steps=40_000, replay_ratio=2, tau=0.05,
            final_exploration=0.05, exploration_share=0.1, return_steps=4,
        ),
        "maddpg": MaddpgSettings(
            **_RESOURCES, actions="box", steps=1_200_000, learning_rate=2e-3, batch_size=1280,
            buffer_steps=300_000, warm_up_steps=40_000, replay_ratio=1.5, tau=0.1,
            final_exploration=0.3, exploration_share=0.1, temperature=1.0, logit_penalty=1e-4,
        ),
    },
    "joint": {
        "ppo": JointSettings(
            **_RESOURCES | {"network": "pairs"}, actions="hybrid", steps=7_500_000,
            learning_rate=3e-3, batch_size=2048, rollout_steps=38_400, epochs=2, entropy=0.0,
            gae_lambda=0.95, imitation_steps=800_000, circles=True, hints=True, goal_steps=5,
            swarm_share=0.5, swarm_reward="blend", swarm_envs=64, swarm_gamma=0.99,
            swarm_learning_rate=4e-3, swarm_rollout_steps=7680, swarm_hidden=32,
            swarm_critic_hidden=0, swarm_batch_size=960, swarm_epochs=3, swarm_gae_lambda=0.85,
            swarm_clip_range=0.2, swarm_entropy=0.002,
        ),
    },
}  # fmt: skip

# Episodes are long, so it takes many environments for a run to see many worlds.
_QUEUES: dict[str, Any] = {
    "gamma": 0.8, "envs": 48, "checkpoints": 10, "validation_episodes": 6,
}  # fmt: skip
_LONG_REPLAY: dict[str, Any] = {"buffer_steps": 200_000, "warm_up_steps": 20_000, "replay_ratio": 1}
FOR_QUEUES: Mapping[str, Mapping[str, Mapping[str, Any]]] = {
    "online": {
        # Without entropy the policy that is trained is nearly the greedy one that is scored.
        "ppo": {
            **_QUEUES, "steps": 7_000_000, "envs": 32, "learning_rate": 4e-3, "batch_size": 1024,
            "rollout_steps": 15_360, "epochs": 2, "gae_lambda": 0.6, "entropy": 0.0,
            "critic_hidden": 64,
        },
        # `priced` already charges for what a choice costs later steps.
        "gnn": {
            "reward": "priced", "steps": 2_000_000, "envs": 32, "rollout_steps": 7680,
            "entropy": 0.003, "checkpoints": 4, "validation_episodes": 4,
        },
        "dqn": {**_QUEUES, **_LONG_REPLAY, "steps": 5_000_000, "tau": 0.1},
        "maddpg": {
            **_QUEUES, **_LONG_REPLAY, "steps": 4_000_000, "gamma": 0.9, "batch_size": 1440,
        },
    },
    # Each contract plays a round's every step again, so these runs are short.
    "offline": {
        "ppo": {"steps": 10_000, "rollout_steps": 256, "batch_size": 64},
        "dqn": {"steps": 10_000, "warm_up_steps": 500},
    },
}  # fmt: skip
"""What differs in a scenario with queues."""
FOR_RECHARGING: Mapping[str, Mapping[str, Mapping[str, Any]]] = {
    "offline": {
        "ppo": {
            "steps": 160_000, "envs": 32, "rollout_steps": 2048, "gae_lambda": 0.9,
            "additive": False,
        },
        "dqn": {"steps": 100_000, "additive": False},
    },
}  # fmt: skip
"""What differs in a scenario with `recharge_rounds`."""
FOR_MANY_USERS = {"online": {"gnn": {"envs": 4, "batch_size": 1600, "rollout_steps": 6400}}}
"""A batch has whole slots, so with 400 users or more a rollout takes fewer environments."""
FOR_DEVICE_QUEUES = {"flight": {"ppo": _SWARMS_OVER_DEVICES}}
"""What differs in a scenario with device queues."""
FOR_IMITATION: Mapping[str, Mapping[str, Any]] = {
    "resources": {"steps": 2_400_000, "learning_rate": 1.5e-3, "gamma": 0.95},
    "joint": {"learning_rate": 1.5e-3, "gamma": 0.95, "swarm_learning_rate": 1.5e-3},
}
"""What differs for a PPO that first imitates. A high learning rate would undo the lessons."""
_ADJUSTMENTS: list[tuple[Callable[[Scenario], Any], Mapping[str, Any]]] = [
    (lambda scenario: scenario.recharge_rounds, FOR_RECHARGING),
    (lambda scenario: scenario.queues, FOR_QUEUES),
    (lambda scenario: scenario.device_queues, FOR_DEVICE_QUEUES),
    (lambda scenario: scenario.users >= 400, FOR_MANY_USERS),
]


def hyperparameters(
    stage: str, algo: str, changes: Mapping[str, Any], scenario: Scenario | None = None
) -> Hyperparameters:
    """The defaults for a stage, algorithm and scenario, with checked changes."""
    defaults = DEFAULTS[one_of("stage", stage, STAGES)]
    chosen = defaults[one_of(f"{stage} algorithm", algo, defaults)]
    for applies, table in _ADJUSTMENTS:
        if scenario and applies(scenario):
            chosen = chosen.replace(**table.get(stage, {}).get(algo, {}))
    _check_network_and_actions(stage, algo, chosen, changes)

    changes = dict(changes)
    if callable(changes.get("reward")):
        changes["reward"] = name_of(changes["reward"])
    if "imitate" in changes:
        changes["imitate"] = _teachers_names(stage, algo, changes["imitate"])
    if changes.get("imitate"):
        chosen = chosen.replace(**FOR_IMITATION.get(stage, {}))
    chosen = chosen.replace(**changes)
    if isinstance(chosen, PpoSettings) and "imitation_steps" not in changes:
        chosen = chosen.replace(imitation_steps=min(chosen.imitation_steps, chosen.steps // 4))
    if isinstance(chosen, ReplaySettings) and "warm_up_steps" not in changes:
        # A short run must not spend all its steps on warming up.
        chosen = chosen.replace(warm_up_steps=min(chosen.warm_up_steps, chosen.steps // 4))
    if stage == "offline" and isinstance(chosen, ReplaySettings) and chosen.return_steps > 1:
        raise InputError(
            "Offline, return_steps must be 1: SB3 has no longer returns for a Dict of "
            "observations. PPO has them, by gae_lambda."
        )
    names_a_function = chosen.reward.startswith("<")
    if not names_a_function:
        is_own_reward(chosen.reward, STAGES[stage].rewards)  # This raises for an unknown name.
    return chosen


_NOT_ALWAYS_STORED: dict[str, Any] = {
    "additive": False, "critic_hidden": 0, "exploration_share": 1 / 3, "return_steps": 1,
    "imitate": (), "imitation_steps": 0, "circles": False, "hints": False, "goal_steps": 0,
    "swarm_imitation_steps": None, "swarm_hidden": 32, "swarm_critic_hidden": 0,
    "swarm_batch_size": 960, "swarm_epochs": 3, "swarm_gae_lambda": 0.85, "swarm_clip_range": 0.2,
    "swarm_entropy": 0.002,
}  # fmt: skip
"""What a run was trained with if its run.json lacks the key. These never follow the defaults."""


def stored_hyperparameters(stage: str, algo: str, stored: Mapping[str, Any]) -> Hyperparameters:
    """The settings of a run, whichever release stored them."""
    known = type(hyperparameters(stage, algo, {})).model_fields
    implied = {name: value for name, value in _NOT_ALWAYS_STORED.items() if name in known}
    return hyperparameters(stage, algo, implied | dict(stored))


def warnings_about_changes(
    stage: str, algo: str, changes: Mapping[str, Any], settings: Hyperparameters, scenario: Scenario
) -> Iterator[str]:
    """A warning for each of the user's `changes` that a learner with these settings never reads."""
    for name, reason in _unread(stage, algo, settings, scenario).items():
        if name not in changes:
            continue
        others = {key: value for key, value in changes.items() if key != name}
        if getattr(settings, name) != getattr(hyperparameters(stage, algo, others, scenario), name):
            yield f"The hyperparameter {name} has no effect {reason}."


def _unread(stage: str, algo: str, settings: Hyperparameters, scenario: Scenario) -> dict[str, str]:
    """Why each of these settings has no effect."""
    unread = {}
    if stage != "offline":
        unread["additive"] = "outside the offline stage"
    if settings.gamma == 0:
        unread |= dict.fromkeys(["gae_lambda", "tau", "return_steps"], "while gamma is 0")
    if isinstance(settings, PpoSettings):
        if not settings.imitate:
            names = ["imitation_steps", "swarm_imitation_steps"]
            unread |= dict.fromkeys(names, "without a method to imitate")
        if "pilot" not in STAGES[stage].roles:
            unread |= dict.fromkeys(["circles", "hints", "goal_steps"], "where no swarms learn")
        elif settings.actions == "waypoint":
            unread |= dict.fromkeys(["circles", "goal_steps"], "with waypoints")
        elif settings.goal_steps:
            unread["circles"] = "unless goal_steps is 0"
    if settings.reward not in STAGES[stage].rewards:
        unread["swarm_reward"] = "under a reward of your own, which pays both kinds"
    if algo == "maddpg":
        unread["return_steps"] = "in MADDPG"
        if settings.actions == "velocity":
            unread["temperature"] = "on velocities"
    elif stage == "online" and scenario.extended:
        unread["return_steps"] = "where users wait between their choices"
    return unread


def as_teachers(imitate: Any) -> tuple[Any, ...]:
    """What `imitate` names, which may be one method or a list of them."""
    return tuple(imitate) if isinstance(imitate, list | tuple) else (imitate,)


def _teachers_names(stage: str, algo: str, imitate: Any) -> list[str]:
    teachers = as_teachers(imitate)
    if teachers and not isinstance(DEFAULTS[stage][algo], PpoSettings):
        raise InputError(f"Only PPO can imitate a method, and {algo} cannot.")
    if teachers and stage == "offline":
        raise InputError(
            "An offline learner cannot imitate. A planner plans a whole round at once, so it "
            "cannot say how to go on from a pupil's half-made plan."
        )
    return [str(method) if isinstance(method, PathLike) else name_of(method) for method in teachers]


def _check_network_and_actions(
    stage: str, algo: str, defaults: Hyperparameters, changes: Mapping[str, Any]
) -> None:
    """Both follow from the stage and the algorithm. Only PPO in flight has a choice of actions."""
    network = changes.get("network", defaults.network)
    one_of(f"network for {stage} {algo}", network, [defaults.network])
    valid: list[str | None] = [defaults.actions]
    if stage == "flight" and algo == "ppo":
        valid = ["velocity", "waypoint"]
    if changes.get("actions", defaults.actions) not in valid:
        raise InputError(f"For {stage} {algo}, actions must be {' or '.join(map(str, valid))}.")
