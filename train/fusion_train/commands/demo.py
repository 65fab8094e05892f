"""What `fusion compare` does without a file."""

from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fusion_envs import load_scenario
from fusion_envs.core import read_toml
from fusion_train.terminal import number

if TYPE_CHECKING:
    from fusion_train.experiments.results import Results


def fitted(path: Path, scenario: str | None, has_trace_or_bound: bool) -> dict[str, Any]:
    """The changes that leave out what cannot run: pilots need a longer trace, and have no bound."""
    table = read_toml(path)
    if scenario and load_scenario(scenario).flight:
        pilots = [method | {"skip": []} for method in table["methods"] if "pilot" in method]
        return {"methods": pilots, "reference": "Chase pilot"}
    if not (scenario or has_trace_or_bound):
        return {}
    kept = [method for method in table["methods"] if "pilot" not in method]
    return {
        "scenarios": [own for own in table["scenarios"] if own["base"] != "flight"],
        "methods": [m | {"skip": [s for s in m["skip"] if s != "flight"]} for m in kept],
    }


def print_summary(results: "Results") -> None:
    """Each role's ranking on each scenario, two side by side."""
    from fusion_train.reports.tables import groups_of

    blocks: list[list[str]] = []
    for point in results.points:
        for role, methods, (metric, *_) in groups_of(results, point.label):
            keys = ((point.label, method, metric) for method in methods)
            means = {k[1]: results.findings[k].value.mean for k in keys if k in results.findings}
            ranked = sorted(means, key=lambda method: -means[method])
            lines = [f"{method:<28}{number(means[method]):>10}" for method in ranked]
            blocks.append([f"== {role or 'Methods'} on {point.label}, by {metric}", *lines])
    for left, right in zip_longest(blocks[::2], blocks[1::2], fillvalue=[""]):
        for one, other in zip_longest(left, right, fillvalue=""):
            print(f"{one:<42}{other}".rstrip())
        print()
    print("These are means, and higher is better. The report has their intervals.")
