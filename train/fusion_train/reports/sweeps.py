"""An experiment's sweeps, arranged for a plot or a table."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from fusion_train.experiments.experiment import Point
from fusion_train.experiments.results import Results


class Sweep(NamedTuple):
    group: str
    settings: list[str]
    """The first is on the axis, and the others vary together with it."""
    parts: dict[str, list[Point]]
    """By the values of the settings that are crossed with those."""

    def title(self, metric: str) -> str:
        return f"{self.group}: {metric} against {self.settings[0]}"


def sweeps_of(results: Results) -> Iterator[Sweep]:
    swept = [point for point in results.points if point.sweep]
    for (group, first, *others), members in groupby(swept, lambda p: (p.group, *p.sweep)):
        points = [*members]
        crossed = [n for n in others if _distinct(points, first, n) > _distinct(points, first)]
        parts: dict[str, list[Point]] = {}
        for point in points:
            title = ", ".join(f"{name} = {point.sweep[name]}" for name in crossed)
            parts.setdefault(title, []).append(point)
        along = [name for name in others if name not in crossed and _distinct(points, name) > 1]
        yield Sweep(group, [first, *along], parts)


def _distinct(points: list[Point], *settings: str) -> int:
    return len({str([point.sweep[name] for name in settings]) for point in points})
