"""Keeps two runs from writing to one folder at the same time."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fusion_envs.core.errors import InputError
from fusion_envs.core.storage import LOCK_FILE, remove_if_empty, require_empty

_POLL_SECONDS = 0.2


@contextmanager
def locked(folder: Path, say_waiting: Callable[[str], None] | None = None) -> Iterator[None]:
    """Hold the folder. A killed process loses its hold.

    If another run holds the folder, this one is refused, or with `say_waiting` it waits its turn.
    """
    is_new = not folder.is_dir()
    if is_new:
        require_empty(folder)  # It refuses a file of that name.
    lock = _lock_of(folder)
    if lock is None:
        cause = f"Another run is writing to {folder}."
        if say_waiting is None:
            raise InputError(f"{cause} Wait until it ends, or choose another folder.")
        say_waiting(f"{cause} This one waits until that ends.")
    while lock is None:
        time.sleep(_POLL_SECONDS)
        lock = _lock_of(folder)
    try:
        yield
    finally:
        with suppress(OSError):  # On Windows the library removes the file.
            (folder / LOCK_FILE).unlink()
        lock.release()
        if is_new:
            remove_if_empty(folder)


def _lock_of(folder: Path) -> Any:
    """The folder's lock, taken, or None if another run has it."""
    from filelock import FileLock, Timeout  # Its import is slow, and environments never need it.

    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK_FILE)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        return None
    return lock
