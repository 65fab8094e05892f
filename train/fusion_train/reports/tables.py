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

_BASIC = ("parameters", "size_mb", "gap", "bound_proven", "unconverged")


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
    if timings := [row for row in summary_rows(results) if row["metric"] in TIMINGS]:
        _write_csv(out / "timings.csv", timings)
    else:
        (out / "timings.csv").unlink(missing_ok=True)  # It would be an earlier experiment's.


def summary_rows(results: Results) -> Iterator[dict[str, Any]]:
    for (scenario, method, metric), found in results.findings.items():
        row = {"scenario": scenario, "method": method, "metric": metric}
        parts = {"mean": found.value, "difference": found.difference, "ratio": found.ratio}
        for name, part in parts.items():
            row |= zip((name, f"{name}_low", f"{name}_high"), part or (None,) * 3, strict=True)  # type: ignore[arg-type]
        yield row | {"trials": found.trials, "training_seeds": found.seeds}


def means_table(results: Results, scenario: str) -> TextTable:
    return _table(results, scenario, results.experiment.metrics, "Mean", lambda f: _text(f.value))


def differences_table(results: Results, scenario: str) -> TextTable:
    title = f"Paired difference from {results.experiment.reference}"
    return _table(
        results, scenario, results.experiment.metrics, title, lambda f: _text(f.difference)
    )


def ratios_table(results: Results, scenario: str) -> TextTable:
    metrics = [metric for metric in results.experiment.metrics if metric not in _BASIC]
    title = f"Ratio to {results.experiment.reference}"
    return _table(results, scenario, metrics, title, lambda f: _text(f.ratio, "{:.3f}".format))


def _table(
    results: Results,
    scenario: str,
    metrics: Sequence[str],
    title: str,
    show: Callable[[Finding], str],
) -> TextTable:
    rows = []
    for method in results.methods:
        findings = [results.findings.get((scenario, method, metric)) for metric in metrics]
        cells = [show(found) if found else "" for found in findings]
        if any(cells):
            rows.append([method, *(cell or "–" for cell in cells)])
    return TextTable(
        title, ["Method", *(results.measures.labels[metric] for metric in metrics)], rows
    )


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
