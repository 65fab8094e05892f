"""What `fusion compare` does without a file."""

from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fusion_envs import load_scenario
from fusion_envs.core import read_toml
from fusion_envs.stages import STAGES
from fusion_train.terminal import number

if TYPE_CHECKING:
    from fusion_train.experiments.results import Results


def fitted(path: Path, scenario: str | None, has_trace_or_bound: bool) -> dict[str, Any]:
    """The changes that leave out what cannot run: pilots need a longer trace, and have no bound."""
    table = read_toml(path)
    if scenario and load_scenario(scenario).flight:
        kept = [m for m in table["methods"] if "planner" not in _roles(m)]
        return {"methods": [method | {"skip": []} for method in kept]}
    if not (scenario or has_trace_or_bound):
        return {}
    kept = [method for method in table["methods"] if "pilot" not in _roles(method)]
    return {
        "scenarios": [own for own in table["scenarios"] if own["base"] != "flight"],
        "methods": [m | {"skip": [s for s in m["skip"] if s != "flight"]} for m in kept],
    }


def _roles(method: dict[str, Any]) -> set[str]:
    return {*method, STAGES[method["train"]["stage"]].role} if "train" in method else {*method}


def print_summary(results: "Results") -> None:
    """Each role's ranking on each scenario, two side by side."""
    from fusion_train.reports.tables import groups_of

    blocks: list[list[str]] = []
    for point in results.points:
        for role, methods, (metric, *_) in groups_of(results, point.label):
            means = {m: results.findings[point.label, m, metric].value.mean for m in methods}
            lines = [f"{m:<28}{number(means[m]):>10}" for m in methods]
            blocks.append([f"== {role} on {point.label}, by {metric}", *lines])
    for left, right in zip_longest(blocks[::2], blocks[1::2], fillvalue=[""]):
        for one, other in zip_longest(left, right, fillvalue=""):
            print(f"{one:<42}{other}".rstrip())
        print()
    print("These are means, and higher is better. The report has their intervals.")
