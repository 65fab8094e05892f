"""A training run on disk: its description, its checkpoints and its TensorBoard events."""

import warnings
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from fusion_agents.algorithms.catalogue import network_kind, stored_hyperparameters
from fusion_agents.algorithms.learner import Learner
from fusion_agents.algorithms.settings import Hyperparameters
from fusion_envs import InputError, Scenario
from fusion_envs.core import (
    RUN_FILE,
    Settings,
    check_shapes,
    contents_of,
    read_json,
    read_weights,
    remove_events,
    require_empty,
    write_json,
    write_weights,
)
from fusion_envs.engine import RunWarning
from fusion_envs.stages import NEVER_IMPROVED

_ADAM_STATE = ("step", "exp_avg", "exp_avg_sq")


class Description(Settings):
    """The content of run.json."""

    kind: Literal["agent"] = "agent"
    stage: str
    algo: str
    seed: int
    scenario: Scenario
    further_scenarios: tuple[Scenario, ...] = ()
    """The rest of a mix."""
    trace: str | None
    """The file's path, an object's class, or None for the built-in trace."""
    trace_digest: str
    forecaster: str
    partner: str | None
    """The method of the role that the learner does not play, if the scenario has such a role."""
    settings: dict[str, Any]
    versions: dict[str, str]

    def hyperparameters(self) -> Hyperparameters:
        return stored_hyperparameters(self.stage, self.algo, self.settings)


class RunFolder:
    """The files of a run. `best` holds the policy alone, and `last` all that resuming needs."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.description = path / RUN_FILE
        self.best = path / "best.safetensors"
        self.last = path / "last.safetensors"
        self.events = path / "tensorboard"

    def claim(self, overwrite: bool) -> None:
        """Make sure that a new run destroys nothing. Only a run's own files are ever removed."""
        if self._failed_before_first_checkpoint():
            overwrite = True
        if overwrite and self.description.is_file():
            self.last.unlink(missing_ok=True)
            self.best.unlink(missing_ok=True)
            remove_events(self.events)
        elif self.description.exists():
            raise InputError(
                f"{self.path} already holds a run. Go on with it by --resume, replace it by "
                "--overwrite, or choose another folder."
            )
        else:
            require_empty(self.path)

    def write_description(self, description: Description) -> None:
        write_json(self.description, description.model_dump(mode="json"))

    def read_description(self) -> Description:
        content = read_json(self.description)
        try:
            return Description(**content)
        except InputError as error:
            raise InputError(f"{self.description} does not describe a learner:\n{error}") from None

    def save_best(self, scorer: torch.nn.Module, step: int, welfare: float) -> None:
        write_weights(self.best, _arrays(scorer.state_dict()), step=step, welfare=welfare)

    def best_step(self) -> int | None:
        """The step of the best checkpoint, or None if there is none."""
        if not self.best.exists():
            return None
        _, facts = read_weights(self.best)
        return facts.get("step")

    def load_best(self, scorer: torch.nn.Module) -> None:
        scorer.load_state_dict(_tensors(self.best, scorer.state_dict()))

    def save_last(self, learner: Learner, curve: list[dict[str, float]]) -> None:
        write_weights(self.last, _arrays(_whole_state(learner)), curve=curve)

    def curve(self) -> list[dict[str, float]]:
        """The step and the validation metrics of every checkpoint so far."""
        if not self.last.exists():
            return []
        _, facts = read_weights(self.last)
        if "curve" not in facts:
            raise InputError(f"{self.last} is not a checkpoint from which training can go on.")
        return facts["curve"]

    def load_last(self, learner: Learner) -> None:
        state = _whole_state(learner)
        with torch.no_grad():
            for name, stored in _tensors(self.last, state).items():
                state[name].copy_(stored)

    def _failed_before_first_checkpoint(self) -> bool:
        """Whether the folder holds a learner's description and events, and nothing else."""
        if not (self.events.is_dir() and self.description.is_file()):
            return False
        if contents_of(self.path) != {self.events, self.description}:
            return False
        return read_json(self.description).get("kind") == "agent"


def load_policy(folder: str | PathLike[str]) -> Any:
    """A run's best checkpoint, as the kind of method that it was trained to be."""
    run = RunFolder(Path(folder))
    description = run.read_description()
    settings = description.hyperparameters()
    kind = network_kind(description.stage, description.algo)
    with torch.random.fork_rng(devices=[]):  # Loading must not shift a learner's random numbers.
        scorer = kind.network(settings, description.scenario)
    run.load_best(scorer)
    if run.best_step() == 0:
        warnings.warn(f"{run.path}: {NEVER_IMPROVED}", RunWarning, stacklevel=2)
    return kind.policy(scorer)


def _whole_state(learner: Learner) -> dict[str, torch.Tensor]:
    """The live tensors of the networks and of Adam, whose blank state is made if it has none."""
    state = dict(learner.networks.state_dict())
    for number, optimizer in enumerate(learner.optimizers):
        for index, weight in enumerate(optimizer.param_groups[0]["params"]):
            for key in _ADAM_STATE:
                blank = weight.new_zeros(() if key == "step" else weight.shape)
                live = optimizer.state[weight].setdefault(key, blank)
                state[f"adam.{number}.{index}.{key}"] = live
    return state


def _arrays(state: Mapping[str, torch.Tensor]) -> dict[str, np.ndarray]:
    return {name: tensor.detach().cpu().numpy() for name, tensor in state.items()}


def _tensors(path: Path, like: Mapping[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """Read a file's tensors, which must have the names and shapes of those in `like`."""
    arrays, _ = read_weights(path)
    check_shapes(path, arrays, {name: tuple(tensor.shape) for name, tensor in like.items()})
    return {name: torch.tensor(array) for name, array in arrays.items()}
