"""Turning a `[[scenarios]]` table into points: one for each combination that the table sweeps."""

import itertools
import math
from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

from pydantic import Field

from fusion_envs import InputError, Scenario, load_scenario
from fusion_envs.core import Settings, one_of
from fusion_envs.engine import SCENARIOS, changed
from fusion_envs.model import (
    SETTING_LABELS,
    arguments_of,
    entries_of,
    is_argument,
    name_for,
    with_dotted_names,
)
from fusion_train.experiments.spec import Bound

MAX_POINTS = 10_000
_Axis = list[dict[str, Any]]
"""Each entry gives a value to one swept setting, or to all the settings that vary together."""


class Point(NamedTuple):
    """One scenario of the experiment, at one value of each setting that it sweeps."""

    group: str
    """The label of the scenario's table, which all points of a sweep share."""
    sweep: dict[str, Any]
    """The value of each swept setting."""
    scenario: Scenario
    builtin_trace: bool
    """Whether the built-in trace takes the place of the experiment's."""
    episodes: int | None = None
    """A number of episodes that takes the place of the experiment's."""
    bound: Bound | None = None
    """A bound that is shown on the scale of the scores."""
    extension_metrics: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        values = dict(self.sweep)
        if "extensions" in values:
            values["extensions"] = extensions_text(values["extensions"])
        return ", ".join([self.group, *(f"{name} = {value}" for name, value in values.items())])

    def value_of(self, setting: str) -> Any:
        """A setting as it is swept, or else as the scenario has it. None if it has no such one."""
        if setting in self.sweep:
            return self.sweep[setting]
        if not is_argument(setting):
            return getattr(self.scenario, setting)
        owner, _, argument = setting.rpartition(".")
        for entry in self.scenario.extensions:
            if name_for(entry) == owner:
                return arguments_of(entry).get(argument)
        return None


def extensions_text(value: Any) -> str:
    """A value of the setting `extensions` in a few words, such as `batteries (harvest 0.2)`."""
    parts = []
    for entry in entries_of(value):
        arguments = ", ".join(f"{name} {given}" for name, given in arguments_of(entry).items())
        parts.append(f"{name_for(entry)} ({arguments})" if arguments else name_for(entry))
    return " + ".join(parts) or "none"


class _PointOptions(Settings):
    episodes: int | None = Field(ge=1, le=1_000_000)
    bound: Literal["online", "hindsight"] | None


def points_of(table: Mapping[str, Any], folder: Path) -> Iterator[Point]:
    """The points of one table. Paths in the table start from `folder`."""
    settings = dict(table)  # The keys that are not popped below are settings of the scenario.
    base_name = settings.pop("base", "default")
    group = str(settings.pop("label", Path(str(base_name)).stem))
    options = _PointOptions(
        episodes=settings.pop("episodes", None), bound=settings.pop("bound", None)
    )
    builtin_trace = settings.pop("builtin_trace", False)
    if not isinstance(builtin_trace, bool):
        raise InputError("builtin_trace must be true or false.")
    sweep = settings.pop("sweep", {})
    if isinstance(sweep, dict):
        sweep = with_dotted_names(sweep, SETTING_LABELS)
    axes = _axes(sweep, together=settings.pop("together", []))
    base = _base_scenario(base_name, folder)

    for entries in itertools.product(*axes):
        combination = ChainMap(*entries)
        values = {name: combination[name] for name in sweep}  # The file's order makes the label.
        yield Point(
            group=group,
            sweep=values,
            scenario=changed(base, settings | values, folder),
            builtin_trace=builtin_trace,
            episodes=options.episodes,
            bound=options.bound,
        )


def _base_scenario(name: Any, folder: Path) -> Scenario:
    if str(name).lower().endswith(".toml"):
        return load_scenario(folder / name)
    return SCENARIOS[one_of("base", name, SCENARIOS)]


def _axes(sweep: Any, together: Any) -> list[_Axis]:
    """Check a sweep, and return the axes to cross. Settings that vary together share an axis."""
    if not isinstance(sweep, dict) or not all(isinstance(v, list) and v for v in sweep.values()):
        raise InputError("sweep must give each setting a list, as { edge_servers = [8, 12] }.")
    if not isinstance(together, list):
        raise InputError('together must be a list of swept settings, as ["users", "edge_servers"].')
    joined = tuple(one_of("swept setting", name, sweep) for name in together)
    if len({len(sweep[name]) for name in joined}) > 1:
        raise InputError(f"{' and '.join(joined)} vary together, so their lists must be as long.")

    axes = []
    for names in dict.fromkeys(joined if name in joined else (name,) for name in sweep):
        rows = zip(*(sweep[name] for name in names), strict=True)
        axes.append([dict(zip(names, row, strict=True)) for row in rows])
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise InputError(f"sweep has more than the limit of {MAX_POINTS:,} combinations.")
    return axes
