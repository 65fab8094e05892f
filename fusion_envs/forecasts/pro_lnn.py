"""Pro-LNN, the paper's liquid neural network (Appendix B.1).

The equations are written once for two array libraries: the environments run them on numpy, and
training differentiates them with torch.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.forecasts.history import History, network_inputs
from fusion_envs.forecasts.trained import Architecture, read_trained

UNITS = 64
READOUT_UNITS = 32
TAU_MIN, TAU_MAX = 1.0, 50.0
ALPHA_MIN, ALPHA_MAX = 0.02, 0.95
RESIDUAL = 0.05


class Operations(NamedTuple):
    """The functions that numpy and torch spell differently."""

    concatenate: Callable[[list[Any], int], Any]
    tanh: Callable[[Any], Any]
    softplus: Callable[[Any], Any]
    layer_norm: Callable[[Any, Any, Any], Any]
    zeros: Callable[[tuple[int, int]], Any]


def weight_shapes(architecture: Architecture) -> dict[str, tuple[int, ...]]:
    features = architecture.features
    horizon = architecture.horizon
    return {
        "tau": (features + UNITS, UNITS),  # W_τ
        "tau_bias": (UNITS,),
        "drive": (features + UNITS, UNITS),  # W_x above W_h
        "drive_bias": (UNITS,),
        "drive_gain": (UNITS,),
        "drive_shift": (UNITS,),
        "residual_gain": (UNITS,),
        "residual_shift": (UNITS,),
        "readout": (UNITS, READOUT_UNITS),
        "readout_bias": (READOUT_UNITS,),
        "output": (READOUT_UNITS, horizon),
        "output_bias": (horizon,),
    }


def liquid_cell(ops: Operations, w: Any, z: Any, h: Any, gap: Any) -> Any:
    """Eq. 27: the next state, from the weights w, the input z, the state h and the gap Δν."""
    both = ops.concatenate([z, h], 1)
    tau = ops.softplus(both @ w["tau"] + w["tau_bias"]) + TAU_MIN
    alpha = (gap / tau.clip(TAU_MIN, TAU_MAX)).clip(ALPHA_MIN, ALPHA_MAX)
    drive = both @ w["drive"] + w["drive_bias"]
    target = ops.tanh(ops.layer_norm(drive, w["drive_gain"], w["drive_shift"]))
    residual = ops.tanh(ops.layer_norm(h, w["residual_gain"], w["residual_shift"]))
    return h + alpha * (target - h) + RESIDUAL * residual


def liquid_forecast(ops: Operations, w: Any, inputs: Any, gaps: Any) -> Any:
    """Encode inputs of shape (n, L, features), and read out H loads (Eq. 28)."""
    h = ops.zeros((len(inputs), UNITS))
    for step in range(inputs.shape[1]):
        h = liquid_cell(ops, w, inputs[:, step], h, gaps[:, step, None])
    hidden = (h @ w["readout"] + w["readout_bias"]).clip(0.0, None)
    return hidden @ w["output"] + w["output_bias"]


# On rows this short, a product with this column is quicker than .mean().
_MEAN = np.full((UNITS, 1), 1 / UNITS, np.float32)


def _layer_norm(x: np.ndarray, gain: np.ndarray, shift: np.ndarray) -> np.ndarray:
    centred = x - x @ _MEAN
    variance = (centred * centred) @ _MEAN
    return centred * (variance + 1e-5) ** -0.5 * gain + shift


NUMPY = Operations(
    concatenate=np.concatenate,
    tanh=np.tanh,
    # τ is clipped below 60 anyway, and the cap keeps exp finite.
    softplus=lambda x: np.log(1 + np.exp(np.minimum(x, 60))),
    layer_norm=_layer_norm,
    zeros=lambda shape: np.zeros(shape, np.float32),
)


@dataclass(frozen=True, eq=False)
class ProLnn:
    """A trained Pro-LNN."""

    architecture: Architecture
    weights: Mapping[str, np.ndarray]
    step_hours: float | None = None
    """The step of the trace that it was trained on, if another step should cause a warning."""
    cacheable = True

    @property
    def history(self) -> int:
        return self.architecture.history

    @property
    def horizon(self) -> int:
        return self.architecture.horizon

    @property
    def parameters(self) -> int:
        return sum(array.size for array in self.weights.values())

    def forecast(self, history: History, horizon: int) -> np.ndarray:
        self.architecture.check_horizon(horizon)
        inputs = network_inputs(history, self.architecture.time_of_day)
        return liquid_forecast(NUMPY, self.weights, inputs, history.gaps)[:, :horizon]


def load_pro_lnn(folder: Path) -> ProLnn:
    architecture, weights = read_trained(folder, weight_shapes)
    return ProLnn(architecture, weights)


def shipped_pro_lnn() -> ProLnn:
    """The weights that `make weights` trains on the built-in trace."""
    folder = Path(__file__).parent / "weights" / "pro-lnn"
    architecture, weights = read_trained(folder, weight_shapes)
    return ProLnn(architecture, weights, step_hours=1.0)
