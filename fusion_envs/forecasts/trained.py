"""The folder in which a trained forecaster is stored."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np
from pydantic import Field

from fusion_envs.core import storage
from fusion_envs.core.errors import InputError
from fusion_envs.core.settings import Settings

WEIGHTS_FILE = "weights.safetensors"
Kind = Literal["pro-lnn", "lstm", "transformer", "linear"]
TRAINED: tuple[str, ...] = get_args(Kind)


class Architecture(Settings):
    """What fixes the shape of a trained forecaster."""

    kind: Kind
    history: int = Field(default=48, ge=1, le=5000)
    horizon: int = Field(default=10, ge=1, le=1000)
    time_of_day: bool = False

    @property
    def features(self) -> int:
        return 3 if self.time_of_day else 1

    def check_horizon(self, horizon: int) -> None:
        if horizon > self.horizon:
            raise InputError(
                f"This {self.kind} forecaster sees {self.horizon} slots ahead, and {horizon} are "
                f"needed. Train one with `fusion forecast --horizon {horizon} --out DIR`, or use "
                "the forecaster 'linear', which fits any horizon."
            )


def write_trained(
    folder: Path, architecture: Architecture, weights: Mapping[str, np.ndarray], **facts: Any
) -> None:
    storage.write_weights(folder / WEIGHTS_FILE, weights)
    storage.write_json(folder / storage.RUN_FILE, {**architecture.model_dump(), **facts})


def remove_trained(folder: Path) -> None:
    """Remove what `write_trained` stored, and nothing that a user keeps beside it."""
    for name in (storage.RUN_FILE, WEIGHTS_FILE):
        (folder / name).unlink(missing_ok=True)
    storage.remove_if_empty(folder)


def read_trained(
    folder: Path, shapes_of: Callable[[Architecture], Mapping[str, tuple[int, ...]]]
) -> tuple[Architecture, dict[str, np.ndarray]]:
    """What `write_trained` stored. The weights must have the shapes that `shapes_of` gives."""
    described = storage.read_json(folder / storage.RUN_FILE)
    fields: dict[str, Any] = {name: described.get(name) for name in Architecture.model_fields}
    architecture = Architecture(**fields)
    weights, _ = storage.read_weights(folder / WEIGHTS_FILE)
    storage.check_shapes(folder / WEIGHTS_FILE, weights, shapes_of(architecture))
    return architecture, weights
