"""Tables on stdout; progress and notes on stderr."""

import codecs
import io
import json
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from datetime import timedelta
from pathlib import Path
from typing import Any

from rich import box, progress
from rich.console import Console
from rich.table import Table

_SPELLINGS = {"Σ": "sum of ", "π": "pi", "Δ": "delta ", "²": "2", "×": "x", "–": "-", "…": "..."}
_SPELL = "fusion-spell"
"""The name of `_spell` as a handler of encoding errors."""
_PIPE_WIDTH = 400
_SECONDS_BETWEEN_LOG_LINES = 20
_SHARE_BEFORE_AN_ESTIMATE = 0.25
"""Before this share is done, starting up and half-done jobs make an estimate far too long."""


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Spell our signs in plain letters, and escape any other letter, so that none is lost."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    escape = letter.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(letter, escape), error.start + 1


codecs.register_error(_SPELL, _spell)


def spell_what_cannot_be_encoded() -> None:
    """Make stdout and stderr take every letter.

    Windows writes redirected output in a small code page, and would fail on a letter outside it.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors=_SPELL)


def _as_printed(text: str) -> str:
    """The text as stdout will spell it. A table needs that to know the width of its cells."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL).decode(encoding)


def command_line(*words: object) -> str:
    """The words, quoted for this system's shell. Windows' cmd.exe would keep single quotes."""
    texts = [str(word) for word in words]
    return subprocess.list2cmdline(texts) if sys.platform == "win32" else shlex.join(texts)


def note(text: str) -> None:
    print(text, file=sys.stderr)


def number(value: float) -> str:
    """About four significant digits, and no exponent for large values."""
    if abs(value) >= 1000 or value == round(value):
        return f"{value:,.0f}"
    return f"{value:.4g}"


def tensorboard_command(folder: Path) -> str:
    """The command that shows a folder's curves.

    It gives TensorBoard's full path if the virtual environment is not active.
    """
    program = "tensorboard"
    beside_python = shutil.which(program, path=Path(sys.executable).parent)
    if beside_python and shutil.which(program) != beside_python:
        program = beside_python
    return command_line(program, "--logdir", folder)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=_as_printed(title), title_justify="left", box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        is_label = index == 0
        table.add_column(
            _as_printed(name), justify="left" if is_label else "right", overflow="fold"
        )
    for row in rows:
        table.add_row(*map(_as_printed, row))
    # A pipe gets a wide table, so that no row is folded.
    width = None if sys.stdout.isatty() else _PIPE_WIDTH
    # Labels are the user's text, so they must not be read as markup.
    Console(markup=False, emoji=False, highlight=False, width=width).print(table)


@contextmanager
def progress_bar(label: str, estimates: bool = True) -> Iterator[Callable[[float, float], None]]:
    """Yields `report(done, total)`. Meanwhile, whatever a user's method prints goes to stderr.

    Args:
        estimates: Whether to show the time that is left. That needs parts of about equal length.
    """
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
        bar_id = bar.add_task(label, total=None, left="")
        last_logged = 0.0

        def report(done: float, total: float) -> None:
            nonlocal last_logged
            if done < bar.tasks[0].completed:  # A new count starts, as for tests after training.
                bar.reset(bar_id, left="")
                last_logged = 0.0
            elapsed = bar.tasks[0].elapsed or 0.0
            seconds_left = round(elapsed * (total - done) / done) if done else 0
            time_left = ""
            if seconds_left and estimates and done >= _SHARE_BEFORE_AN_ESTIMATE * total:
                time_left = f"about {timedelta(seconds=seconds_left)} left"
            bar.update(bar_id, completed=done, total=total, left=time_left)

            # A log file cannot show a moving bar, so it gets a line now and then.
            is_line_due = elapsed > last_logged + _SECONDS_BETWEEN_LOG_LINES
            if not console.is_terminal and seconds_left and is_line_due:
                line = f"{label}: {done / total:.0%}"
                note(f"{line}, {time_left}" if time_left else line)
                last_logged = elapsed

        yield report
