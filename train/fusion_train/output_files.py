"""The rule for a file that a command is about to write."""

from pathlib import Path

from fusion_envs import InputError


def check_output_file(path: Path, overwrite: bool, source: Path | None = None) -> None:
    """Refuse a path that exists, unless it is a file and `overwrite` allows replacing it.

    Args:
        source: The command's argument FILE, if it has one. That file is never replaced.
    """
    if not path.exists():
        return
    is_source = source is not None and source.exists() and path.samefile(source)
    if overwrite and not path.is_dir() and not is_source:
        return
    remedy = "--overwrite" if source is None else "--overwrite unless it is FILE"
    raise InputError(f"{path} exists. Choose another name, or {remedy}.")
