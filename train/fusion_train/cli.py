"""The `fusion` command."""

import sys
import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from fusion_envs import InputError, __version__
from fusion_envs.core import OUT_OF_MEMORY
from fusion_envs.engine import RunWarning
from fusion_train.commands import audit, benchmark, compare, forecast, replay, rollout, trace, train
from fusion_train.commands.compile import compile_kernels
from fusion_train.experiments.code import importable_from
from fusion_train.terminal import spell_what_cannot_be_encoded

app = typer.Typer(
    help="Environments, reference policies and learners for air-ground edge computing.",
    epilog="Examples:\n\nfusion rollout --planner off-aic2\n\nfusion benchmark --scheduler swap",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    rollout.rollout,
    replay.replay,
    train.train,
    benchmark.benchmark,
    compare.compare,
    trace.trace,
    forecast.forecast,
    audit.audit,
    compare.reproduce,
):
    app.command()(command)
app.command("compile")(compile_kernels)


def _show_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    # A method given as module:object may be in the current folder. That folder comes last on the
    # import path, so that a user's files shadow no library.
    context.with_resource(importable_from(Path.cwd()))


_shown_warnings: set[str] = set()


def _show_warning(message: Warning | str, *_where: Any, **_more: Any) -> None:
    """Print each warning once, and without its line of code, which is not the user's."""
    text = str(message)
    if text not in _shown_warnings:
        _shown_warnings.add(text)
        print(f"Warning: {text}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends it with a message and status 2, not a traceback."""
    spell_what_cannot_be_encoded()
    _shown_warnings.clear()
    try:
        with warnings.catch_warnings(action="always", category=RunWarning):
            warnings.showwarning = _show_warning
            app(arguments, prog_name="fusion")
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        print(f"Error: {OUT_OF_MEMORY}", file=sys.stderr)
        sys.exit(2)
