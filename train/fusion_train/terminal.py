"""Tables on stdout; progress and notes on stderr."""

import json
import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table


def note(text: str) -> None:
    print(text, file=sys.stderr)


def number(value: float) -> str:
    """About four significant digits, and no exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 1000 or value == round(value) else f"{value:.4g}"


def tensorboard_command(folder: Path) -> str:
    """It names the program's own folder if the virtual environment is not active."""
    beside = Path(sys.executable).with_name("tensorboard")
    hidden = beside.exists() and shutil.which("tensorboard") != str(beside)
    return shlex.join([str(beside) if hidden else "tensorboard", "--logdir", str(folder)])


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=title, title_justify="left", box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    # Labels are the user's text, not markup. A pipe gets whole lines.
    width = None if sys.stdout.isatty() else 400
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float, float], None]]:
    """Yields `report(done, total)`. Meanwhile, whatever a user's method prints goes to stderr."""
    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[left]}"),
    )
    bar = progress.Progress(*columns, console=console)
    with redirect_stdout(sys.stderr), bar:
        task, last_line = bar.add_task(label, total=None, left=""), 0.0

        def report(done: float, total: float) -> None:
            nonlocal last_line
            elapsed = bar.tasks[0].elapsed or 0.0
            seconds = round(elapsed * (total - done) / done) if done else 0
            left = f"about {timedelta(seconds=seconds)} left" if seconds else ""
            bar.update(task, completed=done, total=total, left=left)
            if not console.is_terminal and left and elapsed > last_line + 20:  # For log files.
                note(f"{label}: {done / total:.0%}, {left}")
                last_line = elapsed

        yield report
