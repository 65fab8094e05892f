"""Observations are tables of named features; spaces and docs both derive from them."""

from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple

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


def columns(features: Sequence[Feature]) -> Any:
    """Where each feature stands in a row, by attribute. Kernels can read such a constant."""
    names = [feature.name for feature in features]
    return namedtuple("Columns", names)(*range(len(names)))


def numbered(features: Sequence[Feature], count: int) -> tuple[Feature, ...]:
    """The features so many times over, with _1, _2, … after their names."""
    return tuple(
        feature._replace(name=f"{feature.name}_{number}")
        for number in range(1, count + 1)
        for feature in features
    )


def scaling(features: Sequence[Feature]) -> np.ndarray:
    """The factor, lower bound and upper bound of each feature, in three rows."""
    return np.array([(1 / f.unit, f.low, f.high) for f in features], np.float32).T.copy()


def box(features: Sequence[Feature], *rows: int) -> spaces.Box:
    """The space of an array of the shape (*rows, features)."""
    _factor, low, high = scaling(features)
    repeats = (*rows, 1)
    return spaces.Box(np.tile(low, repeats), np.tile(high, repeats), dtype=np.float32)


@kernel
def scaled(value: float, scale: np.ndarray, column: int) -> float:
    """A raw value as the feature of that column. `scale` comes from `scaling`."""
    return min(max(np.float32(value) * scale[0, column], scale[1, column]), scale[2, column])


@kernel
def rescale(raw: np.ndarray, scale: np.ndarray) -> None:
    """Turn rows of raw values into features, in place."""
    for row in range(raw.shape[0]):
        for column in range(raw.shape[1]):
            raw[row, column] = scaled(raw[row, column], scale, column)
