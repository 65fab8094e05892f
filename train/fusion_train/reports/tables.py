"""Results as CSV files, and as tables of text for the terminal and the page."""

import csv
import io
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from fusion_envs.core import FORMAT, inert, write_atomically
from fusion_train.experiments.kinds import TIMINGS
from fusion_train.experiments.results import Finding, Results
from fusion_train.statistics import Estimate
from fusion_train.terminal import number

_BASIC = ("parameters", "size_mb", "gap", "bound_proven", "unconverged", "polls")


class TextTable(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def write_csv_files(results: Results, out: Path) -> None:
    trial = results.measures.trial
    rows = [
        {trial if name == "trial" else name: v for name, v in row.items()} for row in results.rows
    ]
    _write_csv(
        out / "results.csv", [{k: v for k, v in row.items() if k not in TIMINGS} for row in rows]
    )
    _write_csv(
        out / "summary.csv", [row for row in summary_rows(results) if row["metric"] not in TIMINGS]
    )
    timings = [row for row in summary_rows(results) if row["metric"] in TIMINGS]
    for name, own in (("timings.csv", timings), ("scores.csv", score_rows(results))):
        if own:
            _write_csv(out / name, own)
        else:
            (out / name).unlink(missing_ok=True)  # It would be an earlier experiment's.


def summary_rows(results: Results) -> Iterator[dict[str, Any]]:
    for (scenario, method, metric), found in results.findings.items():
        row = {"scenario": scenario, "method": method, "metric": metric}
        parts = {"mean": found.value, "difference": found.difference, "ratio": found.ratio}
        for name, part in parts.items():
            row |= zip((name, f"{name}_low", f"{name}_high"), part or (None,) * 3, strict=True)  # type: ignore[arg-type]
        yield row | {"trials": found.trials, "training_seeds": found.seeds}


def score_rows(results: Results) -> list[dict[str, Any]]:
    names = "scenario", "method", "score", "score_low", "score_high"
    found = results.scores.items()
    return [dict(zip(names, (*key, *score), strict=True)) for key, score in found]


def tables_of(results: Results, scenario: str, differences: bool = False) -> Iterator[TextTable]:
    """Means, ratios and perhaps differences, for each group of methods that can be compared."""
    reference = results.experiment.reference
    for heading, methods, metrics in _groups(results, scenario):
        with_ratio = [metric for metric in metrics if metric not in _BASIC]
        kinds: list[tuple[str, list[str], Callable[[Finding], str]]] = [
            ("Mean", metrics, lambda f: _text(f.value)),
            (f"Ratio to {reference}", with_ratio, lambda f: _text(f.ratio, "{:.3f}".format)),
            (f"Paired difference from {reference}", metrics, lambda f: _text(f.difference)),
        ]
        for title, shown, show in kinds[: 2 + differences]:
            rows = []
            for method in methods:
                findings = [results.findings.get((scenario, method, metric)) for metric in shown]
                cells = [show(found) if found else "" for found in findings]
                rows += [[method, *(cell or "–" for cell in cells)]] * any(cells)
            if rows:
                labels = [results.measures.labels[metric] for metric in shown]
                yield TextTable(heading + title, ["Method", *labels], rows)


def _groups(results: Results, scenario: str) -> Iterator[tuple[str, list[str], list[str]]]:
    """Each with its heading, its methods and its metrics."""
    metrics, reference = results.experiment.metrics, results.experiment.reference
    if not results.mixes_roles:
        yield "", results.methods, metrics
        return
    others = [m for m in results.methods if results.jobs[scenario, m] and m != reference]
    planners = [method for method in others if results.shares_scheduler(method)]
    schedulers = [
        m for m in others if results.differs_only_in(m, "scheduler") and m not in planners
    ]
    pairs = [method for method in others if method not in planners + schedulers]
    flies = any(p.scenario.flight for p in results.experiment.points if p.label == scenario)
    rest = [metric for metric in metrics if metric not in ("welfare", "gain")]
    for name, members, metric in (
        ("Schedulers", schedulers, "welfare"),
        ("Pilots" if flies else "Planners", planners, "gain"),
        ("Other pairs of methods", pairs, "welfare"),
    ):
        found = {m: results.findings.get((scenario, m, metric)) for m in (reference, *members)}
        means = {method: own.value.mean for method, own in found.items() if own}
        if members or (name == "Schedulers" and not others):
            yield f"{name} by {metric}. ", sorted(means, key=lambda m: -means[m]), [metric, *rest]


def _text(found: Estimate | None, show: Callable[[float], str] = number) -> str:
    return found.text(show) if found else ""


def _write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    names = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*names, "format"])
    for cells in ([row.get(name) for name in names] for row in rows):
        writer.writerow([*(inert(c) if isinstance(c, str) else c for c in cells), FORMAT])
    write_atomically(path, text.getvalue().encode())
