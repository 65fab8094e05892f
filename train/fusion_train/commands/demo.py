"""What `fusion compare` does without a file."""

from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

from fusion_envs import load_scenario
from fusion_envs.core import read_toml
from fusion_train.terminal import number

if TYPE_CHECKING:
    from fusion_train.experiments.results import Results
    from fusion_train.reports.tables import Group


def changes_for(path: Path, scenario: str | None, has_trace_or_bound: bool) -> dict[str, Any]:
    """The changes to the demo's file that leave out whatever cannot run under these options.

    A scenario with flight takes only the pilots, and one of the paper's game only the schedulers
    and planners. So does a run with a trace, which may be too short for flight, and one with a
    bound, which only the paper's game has.

    A scenario with device queues takes the allocators of their study that need no training, and
    with flight the pilots too.
    """
    table = read_toml(path)
    settings = load_scenario(scenario) if scenario else None
    if settings and settings.device_queues:
        ladder = read_toml(path.with_name("resources.toml"))
        methods = [method for method in ladder["methods"] if "train" not in method]
        if settings.flight:
            methods += _only_pilots(table)["methods"]
        return {"methods": methods, "reference": ladder["reference"], "metrics": ladder["metrics"]}
    if settings and settings.flight:
        return _only_pilots(table)
    if scenario or has_trace_or_bound:
        return _only_the_papers_game(table)
    return {}


def _only_pilots(table: dict[str, Any]) -> dict[str, Any]:
    pilots = [method | {"skip": []} for method in table["methods"] if "pilot" in method]
    return {"methods": pilots, "reference": "Chase pilot"}


def _only_the_papers_game(table: dict[str, Any]) -> dict[str, Any]:
    kept = ("default", "queues")
    scenarios = [scenario for scenario in table["scenarios"] if scenario["base"] in kept]
    methods = []
    for method in table["methods"]:
        if "pilot" not in method and "allocator" not in method:
            skipped = [label for label in method["skip"] if label in kept]
            methods.append(method | {"skip": skipped})
    return {"scenarios": scenarios, "methods": methods}


def print_summary(results: "Results") -> None:
    """Print each role's ranking on each scenario, with two rankings side by side."""
    from fusion_train.reports.tables import groups_of

    rankings = []
    for point in results.points:
        for group in groups_of(results, point.label):
            rankings.append(_ranking(results, point.label, group))
    for left, right in zip_longest(rankings[::2], rankings[1::2], fillvalue=[""]):
        for left_line, right_line in zip_longest(left, right, fillvalue=""):
            print(f"{left_line:<42}{right_line}".rstrip())
        print()
    print("These are means, with the best first. The report has their intervals.")


def _ranking(results: "Results", scenario: str, group: "Group") -> list[str]:
    """A heading, and a line for each of the group's methods, the best first."""
    metric = group.metrics[0]
    lines = [f"== {group.role or 'Methods'} on {scenario}, by {metric}"]
    for method in results.ranked(scenario, group.methods, metric):
        mean = results.findings[scenario, method, metric].value.mean
        lines.append(f"{method:<28}{number(mean):>10}")
    return lines
