"""The columns that extensions' features add to an observation."""

from fusion_envs.core.features import Feature
from fusion_envs.model.signals import FEATURE_LIMIT, Shapes, column_names


def as_features(shapes: Shapes | None) -> tuple[Feature, ...]:
    limits = -FEATURE_LIMIT, FEATURE_LIMIT
    return tuple(Feature(name, 1, *limits, "An extension's") for name in column_names(shapes or {}))
