"""Trained networks as forecasters."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from fusion_baselines.forecasters.networks import NETWORKS
from fusion_envs import History
from fusion_envs.core import one_torch_thread
from fusion_envs.forecasts import Architecture, network_inputs, read_trained

_SHIPPED = Path(__file__).parent / "weights"


class NeuralForecaster:
    """A torch network with its trained weights."""

    cacheable = True
    step_hours: float | None = None

    def __init__(self, architecture: Architecture, weights: Mapping[str, np.ndarray]) -> None:
        self.architecture = architecture
        self.history = architecture.history
        self.horizon = architecture.horizon
        self.parameters = sum(array.size for array in weights.values())
        self.network = _blank(architecture).eval()
        self.network.load_state_dict({name: torch.tensor(w) for name, w in weights.items()})

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the weights as arrays, so that equal weights share their cached forecasts."""
        weights = {name: w.numpy() for name, w in self.network.state_dict().items()}
        state = {"history": self.history, "step_hours": self.step_hours}
        return type(self), (self.architecture, weights), state

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        self.architecture.check_horizon(horizon)
        with torch.no_grad(), one_torch_thread():
            inputs, gaps = as_tensors(history, self.architecture)
            return self.network(inputs, gaps)[:, :horizon].numpy()


def as_tensors(history: History, architecture: Architecture) -> tuple[torch.Tensor, torch.Tensor]:
    """A network's two arguments: the inputs and the gaps."""
    inputs = network_inputs(history, architecture.time_of_day)
    return torch.from_numpy(inputs), torch.from_numpy(history.gaps)


def load_neural(folder: Path) -> NeuralForecaster:
    def shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
        return {name: tuple(w.shape) for name, w in _blank(architecture).state_dict().items()}

    architecture, weights = read_trained(folder, shapes)
    return NeuralForecaster(architecture, weights)


def shipped_lstm() -> NeuralForecaster:
    return _shipped("lstm")


def shipped_transformer() -> NeuralForecaster:
    return _shipped("transformer")


def _shipped(name: str) -> NeuralForecaster:
    forecaster = load_neural(_SHIPPED / name)
    forecaster.step_hours = 1.0
    return forecaster


def _blank(architecture: Architecture) -> torch.nn.Module:
    with torch.random.fork_rng(devices=[]):  # Loading must not shift a learner's random numbers.
        return NETWORKS[architecture.kind](architecture)
