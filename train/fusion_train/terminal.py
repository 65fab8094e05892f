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


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Our own signs in plain letters, and any other letter as its escape, so that none is lost."""
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    escape = letter.encode("ascii", "backslashreplace").decode()
    return _SPELLINGS.get(letter, escape), error.start + 1


codecs.register_error(_SPELL, _spell)


def spell_what_cannot_be_encoded() -> None:
    """Windows writes redirected output in a small code page, and fails on any letter outside it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and codecs.lookup(stream.encoding).name != "utf-8":
            stream.reconfigure(errors=_SPELL)


def _as_printed(text: str) -> str:
    """A table must know the true length of its cells."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, _SPELL).decode(encoding)


def command_line(*words: object) -> str:
    """Quoted for this system's shell. The cmd.exe of Windows would keep single quotes."""
    texts = [str(word) for word in words]
    return subprocess.list2cmdline(texts) if sys.platform == "win32" else shlex.join(texts)


def note(text: str) -> None:
    print(text, file=sys.stderr)


def number(value: float) -> str:
    """About four significant digits, and no exponent for large values."""
    return f"{value:,.0f}" if abs(value) >= 1000 or value == round(value) else f"{value:.4g}"


def tensorboard_command(folder: Path) -> str:
    """It names the program's own folder if the virtual environment is not active."""
    beside = shutil.which("tensorboard", path=Path(sys.executable).parent)
    is_hidden = beside and shutil.which("tensorboard") != beside
    return command_line(beside if is_hidden else "tensorboard", "--logdir", folder)


def print_json(content: dict[str, Any]) -> None:
    print(json.dumps(content, allow_nan=False))


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(title=_as_printed(title), title_justify="left", box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(_as_printed(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*map(_as_printed, row))
    # Labels are the user's text, not markup. A pipe gets whole lines.
    width = None if sys.stdout.isatty() else 400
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
        task, last_line = bar.add_task(label, total=None, left=""), 0.0

        def report(done: float, total: float) -> None:
            nonlocal last_line
            elapsed = bar.tasks[0].elapsed or 0.0
            seconds = round(elapsed * (total - done) / done) if done else 0
            left = f"about {timedelta(seconds=seconds)} left" if seconds and estimates else ""
            bar.update(task, completed=done, total=total, left=left)
            if not console.is_terminal and seconds and elapsed > last_line + 20:  # For log files.
                note(f"{label}: {done / total:.0%}, {left}".removesuffix(", "))
                last_line = elapsed

        yield report
