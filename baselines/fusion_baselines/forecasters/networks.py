"""The paper's three forecasting networks. Each maps inputs (n, L, features) and gaps to (n, H)."""

import math

import torch
from torch import nn
from torch.nn import functional

from fusion_envs.forecasts import (
    READOUT_UNITS,
    UNITS,
    Architecture,
    Operations,
    liquid_forecast,
    weight_shapes,
)

TORCH = Operations(
    concatenate=torch.cat,
    tanh=torch.tanh,
    softplus=functional.softplus,
    layer_norm=lambda x, gain, shift: functional.layer_norm(x, (UNITS,), gain, shift),
    zeros=torch.zeros,
)


class LiquidNetwork(nn.Module):
    """Pro-LNN's weights as parameters. Its equations are in `fusion_envs.forecasts.pro_lnn`."""

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        for name, shape in weight_shapes(architecture).items():
            bound = 1 / math.sqrt(shape[0])
            start = torch.empty(shape).uniform_(-bound, bound)
            if name.endswith("gain"):
                start.fill_(1)
            elif name.endswith("shift"):
                start.fill_(0)
            elif name in ("tau", "drive"):
                # The input's few rows start larger, or the state's 64 rows would drown them.
                start[: architecture.features].uniform_(-1, 1)
            elif name == "tau_bias":  # The time constants range from about 1 step to 10.
                start = torch.linspace(-3, 9, UNITS)
            self.register_parameter(name, nn.Parameter(start))

    def forward(self, inputs: torch.Tensor, gaps: torch.Tensor) -> torch.Tensor:
        return liquid_forecast(TORCH, dict(self.named_parameters()), inputs, gaps)


class LstmNetwork(nn.Module):
    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.lstm = nn.LSTM(architecture.features, UNITS, num_layers=2, batch_first=True)
        # From torch's default start the input is faint and soon forgotten, and training can stall.
        weights = {name: weight.data for name, weight in self.lstm.named_parameters()}
        weights["weight_ih_l0"].uniform_(-1, 1)
        for name in ("bias_ih_l0", "bias_ih_l1"):
            weights[name][UNITS : 2 * UNITS] += 1  # The forget gates.
        self.readout = _readout(architecture.horizon)

    def forward(self, inputs: torch.Tensor, gaps: torch.Tensor) -> torch.Tensor:
        outputs, _ = self.lstm(inputs)
        return self.readout(outputs[:, -1])


class TransformerNetwork(nn.Module):
    positions: torch.Tensor

    def __init__(self, architecture: Architecture) -> None:
        super().__init__()
        self.embedding = nn.Linear(architecture.features, UNITS)
        layers = [
            nn.TransformerEncoderLayer(
                UNITS, nhead=4, dim_feedforward=128, dropout=0.0, batch_first=True
            )
            for _ in range(2)
        ]
        self.layers = nn.Sequential(*layers)
        self.readout = _readout(architecture.horizon)
        rates = 10_000 ** (-torch.arange(0, UNITS, 2) / UNITS)
        angles = torch.arange(architecture.history)[:, None] * rates
        positions = torch.stack([angles.sin(), angles.cos()], dim=-1).flatten(1)
        self.register_buffer("positions", positions, persistent=False)

    def forward(self, inputs: torch.Tensor, gaps: torch.Tensor) -> torch.Tensor:
        outputs = self.layers(self.embedding(inputs) + self.positions)
        return self.readout(outputs[:, -1])


NETWORKS = {"pro-lnn": LiquidNetwork, "lstm": LstmNetwork, "transformer": TransformerNetwork}


def _readout(horizon: int) -> nn.Module:
    return nn.Sequential(
        nn.Linear(UNITS, READOUT_UNITS), nn.ReLU(), nn.Linear(READOUT_UNITS, horizon)
    )
