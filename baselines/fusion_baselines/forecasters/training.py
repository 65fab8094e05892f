"""Training a forecasting network (Algorithm 4 of the paper), with early stopping."""

from collections.abc import Callable

import numpy as np
import torch
from pydantic import Field

from fusion_baselines.forecasters.networks import NETWORKS
from fusion_baselines.forecasters.neural import as_tensors
from fusion_baselines.forecasters.windows import Windows, corrupted
from fusion_envs import History, Trace
from fusion_envs.core import Settings
from fusion_envs.forecasts import Architecture

VALIDATION_WINDOWS = 2048
CHECKS = 20


class Recipe(Settings):
    """How a network is trained."""

    batches: int = Field(default=2000, ge=1)
    batch_size: int = Field(default=128, ge=1, le=100_000)
    learning_rate: float = Field(default=5e-3, gt=0)
    consistency: int = Field(default=2, ge=0)
    """K: the closed-loop steps in Pro-LNN's loss."""
    corrupt: bool = False
    """Corrupt every other batch."""
    patience: int = Field(default=8, ge=1)
    """Stop after this many of the 20 validations bring no improvement."""
    seed: int = Field(default=0, ge=0, lt=2**32)


def forecast_loss(
    network: torch.nn.Module,
    inputs: torch.Tensor,
    gaps: torch.Tensor,
    targets: torch.Tensor,
    depth: int,
) -> torch.Tensor:
    """The mean of H direct squared errors and `depth` closed-loop ones.

    In closed loop the network's one-step forecast becomes its newest observation.
    """
    forecast = network(inputs, gaps)
    errors = [forecast - targets]
    for k in range(depth):
        if k > 0:
            newest = torch.cat([forecast[:, :1], _next_clock(inputs[:, :, 1:])], dim=1)
            inputs = torch.cat([inputs[:, 1:], newest[:, None]], dim=1)
            gaps = torch.cat([gaps[:, 1:], torch.ones_like(gaps[:, :1])], dim=1)
            forecast = network(inputs, gaps)
        errors.append(forecast[:, :1] - targets[:, k : k + 1])
    return torch.cat(errors, dim=1).square().mean()


def _next_clock(clock: torch.Tensor) -> torch.Tensor:
    """The time-of-day features one step on, by repeating their last turn."""
    if clock.shape[2] == 0 or clock.shape[1] < 2:
        return clock[:, -1]
    before, last = torch.atan2(clock[:, -2:, 0], clock[:, -2:, 1]).unbind(dim=1)
    angle = 2 * last - before
    return torch.stack([angle.sin(), angle.cos()], dim=1)


def train_network(
    trace: Trace,
    architecture: Architecture,
    recipe: Recipe,
    report: Callable[[int, float, float], None] = lambda *_: None,
) -> dict[str, np.ndarray]:
    """The weights with the lowest validation error. `report` gets batch, loss and that error."""
    training = Windows(trace, "train", architecture.history, architecture.horizon)
    validation = Windows(trace, "validation", architecture.history, architecture.horizon)
    held_out, truth = validation.spread(VALIDATION_WINDOWS)
    random = np.random.default_rng(recipe.seed)
    network = _seeded_network(architecture, recipe.seed)
    optimizer = torch.optim.AdamW(network.parameters())
    # With very few steps the schedule's warm-up would have no length.
    steps = max(recipe.batches, 10)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, recipe.learning_rate, steps)
    depth = min(recipe.consistency, architecture.horizon) if architecture.kind == "pro-lnn" else 0
    batches_per_check = max(1, recipe.batches // CHECKS)

    best_weights = _weights(network)
    best_error = np.inf
    checks_since_best = 0
    losses = []
    for batch in range(1, recipe.batches + 1):
        history, targets = training.take(random.integers(len(training), size=recipe.batch_size))
        if recipe.corrupt and batch % 2:
            history = corrupted(history, random)
        inputs, gaps = as_tensors(history, architecture)
        loss = forecast_loss(network, inputs, gaps, torch.tensor(targets), depth)
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        losses.append(loss.item())

        if batch % batches_per_check == 0 or batch == recipe.batches:
            error = _squared_error(network, architecture, held_out, truth)
            report(batch, float(np.mean(losses)), error)
            losses = []
            if error < best_error:
                best_weights = _weights(network)
                best_error = error
                checks_since_best = 0
            else:
                checks_since_best += 1
            if checks_since_best >= recipe.patience:
                break
    return best_weights


def _seeded_network(architecture: Architecture, seed: int) -> torch.nn.Module:
    """A new network. Torch's global random numbers are left as they were."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        return NETWORKS[architecture.kind](architecture)


def _squared_error(
    network: torch.nn.Module, architecture: Architecture, history: History, truth: np.ndarray
) -> float:
    inputs, gaps = as_tensors(history, architecture)
    with torch.no_grad():
        forecast = network(inputs, gaps).numpy().clip(0, 1)
    return float(np.mean((forecast - truth) ** 2))


def _weights(network: torch.nn.Module) -> dict[str, np.ndarray]:
    return {name: value.numpy().copy() for name, value in network.state_dict().items()}
