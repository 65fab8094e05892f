"""Observations are tables of named features; spaces and docs both derive from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces

from fusion_envs.core.compiled import kernel


class Feature(NamedTuple):
    """An observed number: its raw value over `unit`, clipped to [`low`, `high`]."""

    name: str
    unit: float
    low: float
    high: float
    meaning: str


def columns(features: Sequence[Feature]) -> dict[str, int]:
    """Where each feature stands in a row."""
    return {feature.name: i for i, feature in enumerate(features)}


def scaling(features: Sequence[Feature]) -> np.ndarray:
    """The factor, lower bound and upper bound of each feature, in three rows."""
    return np.array([(1 / f.unit, f.low, f.high) for f in features], np.float32).T.copy()


def box(features: Sequence[Feature], *rows: int) -> spaces.Box:
    _, low, high = (np.tile(row, (*rows, 1)) for row in scaling(features))
    return spaces.Box(low, high, dtype=np.float32)


@kernel
def rescale(raw: np.ndarray, scale: np.ndarray) -> None:
    """Turn rows of raw values into features, in place."""
    for row in range(raw.shape[0]):
        for column in range(raw.shape[1]):
            value = raw[row, column] * scale[0, column]
            raw[row, column] = min(max(value, scale[1, column]), scale[2, column])
