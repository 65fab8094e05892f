"""Extensions' features and decisions: arrays by name, which agents meet as further columns.

Each array has some leading axes, such as (episodes, members), and at most one more.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError, unknown
from fusion_envs.core.records import checked_numbers
from fusion_envs.model.providers import POOL, SERVER, provider_at
from fusion_envs.model.scenario import Scenario

GROUPS = ("users", "providers", "swarms")
FEATURE_LIMIT = 100
_LEVEL_STEPS = 2**24

Named = Mapping[str, np.ndarray]
ByGroup = dict[str, dict[str, np.ndarray]]
Answers = dict[tuple[str, str], np.ndarray]
"""Levels for a batch's decisions, by group and name. NaN is no answer."""
Shapes = Mapping[str, tuple[int, ...]]
"""For each name, the shape of one member's part: () or (k,)."""


class Signals(NamedTuple):
    """A step's arrays, by group and name, each of the shape (episodes, members) or with a k."""

    features: ByGroup
    decisions: ByGroup


class Added(NamedTuple):
    """The columns that extensions add to one kind of agent. None stands for those in play."""

    features: Shapes | None
    decisions: Shapes | None

    @classmethod
    def of(cls, features: Named, decisions: Named) -> "Added":
        """From a batch's arrays."""
        return cls(shapes_of(features, 2), shapes_of(decisions, 2))


def no_signals() -> Signals:
    return Signals({group: {} for group in GROUPS}, {group: {} for group in GROUPS})


def rounded_levels(levels: np.ndarray) -> np.ndarray:
    """Levels that float32 actions can state exactly, so that `consult` loses nothing."""
    return np.rint(levels * _LEVEL_STEPS) / _LEVEL_STEPS


def levels_in(numbers: np.ndarray) -> np.ndarray:
    """The levels that a box's numbers from -1 to 1 stand for."""
    return rounded_levels((numbers.clip(-1, 1) + 1) / 2)


def numbers_for(levels: np.ndarray) -> np.ndarray:
    return 2 * rounded_levels(levels) - 1


def shapes_of(named: Named, leading_axes: int) -> dict[str, tuple[int, ...]]:
    return {name: array.shape[leading_axes:] for name, array in named.items()}


def width_of(shapes: Shapes | None) -> int:
    return sum(map(math.prod, (shapes or {}).values()))


def column_names(shapes: Shapes) -> list[str]:
    """A name with k columns gets _1, _2, … after it."""
    names = []
    for name, shape in shapes.items():
        names += [f"{name}_{n + 1}" for n in range(shape[0])] if shape else [name]
    return names


def by_column(named: Named) -> dict[str, np.ndarray]:
    """(episodes, members) each column of a batch's arrays, under its name in `column_names`."""
    columns: list[np.ndarray] = []
    for array in named.values():
        columns.extend(np.moveaxis(np.atleast_3d(array), -1, 0))
    return dict(zip(column_names(shapes_of(named, 2)), columns, strict=True))


def as_columns(named: Named, leading: tuple[int, ...]) -> np.ndarray:
    """(*leading, width) all arrays side by side."""
    parts = [np.empty((*leading, 0))]
    for array in named.values():
        parts.append(array if array.ndim > len(leading) else array[..., None])
    return np.concatenate(parts, axis=-1)


def from_columns(columns: np.ndarray, shapes: Shapes) -> dict[str, np.ndarray]:
    named = {}
    first = 0
    for name, shape in shapes.items():
        end = first + math.prod(shape)
        named[name] = columns[..., first:end].reshape(*columns.shape[:-1], *shape)
        first = end
    return named


def with_features(rows: np.ndarray, features: Named) -> np.ndarray:
    """The rows of observations, with these features after the built-in ones."""
    if not features:
        return rows
    added = as_columns(features, rows.shape[:-1])
    if np.abs(added).max(initial=0) > FEATURE_LIMIT:
        name = next(name for name in features if np.abs(features[name]).max() > FEATURE_LIMIT)
        warnings.warn(
            f"Agents see the feature {name} clipped to ±{FEATURE_LIMIT}. Make it smaller.",
            stacklevel=1,
        )
        added = added.clip(-FEATURE_LIMIT, FEATURE_LIMIT)
    return np.concatenate([rows, added], axis=-1, dtype=np.float32)


def provider_rows(scenario: Scenario) -> np.ndarray:
    """The rows among the providers that stand for an ES or a swarm. Any others stay closed."""
    servers = provider_at(np.arange(scenario.edge_servers), SERVER)
    return np.concatenate([servers, swarm_rows(scenario.agent_pairs if scenario.flight else 0)])


def swarm_rows(swarms: int) -> np.ndarray:
    """The swarms' rows among the providers."""
    return provider_at(np.arange(swarms), POOL)


def of_swarms(by_group: ByGroup, swarms: int) -> dict[str, np.ndarray]:
    """What a batch's swarms see or decide: their own, and then their rows of the providers'."""
    named = by_group["swarms"].copy()
    for name, array in by_group["providers"].items():
        key = f"providers.{name}" if name in named else name
        named[key] = array[:, swarm_rows(swarms)]
    return named


def for_allocators(decisions: ByGroup) -> dict[str, np.ndarray]:
    """All decisions in one dict. Those that are not the users' have their group in their key."""
    named = decisions["users"].copy()
    for group in GROUPS[1:]:
        named |= {f"{group}.{name}": array for name, array in decisions[group].items()}
    return named


def as_trained(named: Named, shapes: Shapes | None, what: str) -> Named:
    """Those of one episode's features or decisions that a policy was trained with, in its order."""
    if shapes is None:
        return named
    for name, shape in shapes.items():
        if name not in named or named[name].shape[1:] != shape:
            raise InputError(
                f"The policy was trained with the {what} {name}, which this scenario lacks, or "
                "has in another shape. Give the scenario the extensions that it was trained with."
            )
    return {name: named[name] for name in shapes}


def of_episode(named: Named, e: int) -> dict[str, np.ndarray]:
    return {name: array[e] for name, array in named.items()}


def answered(defaults: ByGroup, all_answers: Sequence[Answers]) -> ByGroup:
    """Each decision's first answer, or else its default."""
    decided = {group: named.copy() for group, named in defaults.items()}
    for answers in reversed(all_answers):
        for (group, name), levels in answers.items():
            default = defaults[group][name]
            # An action cannot state every default exactly, so the nearest level stands for it.
            levels = np.where(levels == rounded_levels(default), default, levels)
            decided[group][name] = np.where(np.isnan(levels), decided[group][name], levels)
    return decided


def answers_for(
    group: str, levels: np.ndarray, defaults: ByGroup, rows: Any = slice(None)
) -> Answers:
    """A group's answers, from (episodes, members, columns) levels of all members or some `rows`."""
    answers = {}
    for name, part in from_columns(levels, shapes_of(defaults[group], 2)).items():
        answers[group, name] = np.full(defaults[group][name].shape, np.nan)
        answers[group, name][:, rows] = part
    return answers


def answers_of_swarms(levels: np.ndarray, defaults: ByGroup) -> Answers:
    """The same for the swarms, whose columns are laid out as `of_swarms` has them."""
    own_width = width_of(shapes_of(defaults["swarms"], 2))
    rows = swarm_rows(levels.shape[1])
    as_providers = answers_for("providers", levels[..., own_width:], defaults, rows)
    return answers_for("swarms", levels[..., :own_width], defaults) | as_providers


def checked_answers(given: object, defaults: ByGroup) -> Answers:
    """One allocator's `decisions` as levels, without the axis of episodes that `defaults` have."""
    places: dict[str, tuple[str, str]] = {}
    for group, named in defaults.items():
        for name in named:
            places.setdefault(name, (group, name))  # Alone, a name is that of its first group.
            places[f"{group}.{name}"] = group, name
    shapes = {key: defaults[group][name].shape[1:] for key, (group, name) in places.items()}
    checked = checked_levels("allocation", given, shapes)
    return {places[key]: levels for key, levels in checked.items()}


def checked_levels(whose: str, given: object, shapes: Shapes) -> dict[str, np.ndarray]:
    """A method's `decisions`, clipped as all levels are. `shapes` has those that it may answer."""
    if not isinstance(given, Mapping):
        raise InputError(f"The {whose}'s decisions must be a dict from names to arrays.")
    checked = {}
    for name, levels in given.items():
        if not shapes:
            raise InputError(f"The {whose} answers {name!r}, but it has no decision to answer.")
        if name not in shapes:
            raise InputError(f"In the {whose}: {unknown('decision', name, shapes)}")
        numbers = checked_numbers(f"The {whose}'s decision {name}", levels, shapes[name])
        checked[name] = rounded_levels(numbers.clip(0, 1))
    return checked
