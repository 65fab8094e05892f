"""How much memory is left, so that too large a job is refused before it takes any."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from fusion_envs.core.errors import InputError

OUT_OF_MEMORY = (
    "The memory ran out. Use a smaller scenario or trace, or fewer environments or workers."
)
_ALWAYS_FREE = 100_000_000
"""For a job of up to this many bytes, the system is not asked."""
_OWN_GROUPS = Path("/proc/self/cgroup")
_ALL_GROUPS = Path("/sys/fs/cgroup")


def shortage(needed: float) -> str | None:
    """The end of a sentence that says that `needed` bytes are not free, or None if they are."""
    if needed <= _ALWAYS_FREE:
        return None
    free = free_bytes()
    if needed <= free:
        return None
    return f"takes about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free"


def check_memory(what: str, needed: float, remedy: str) -> None:
    """Raise unless the `needed` bytes are free. `what` is the subject of the message."""
    if words := shortage(needed):
        raise InputError(f"{what} {words}. {remedy}")


def free_bytes() -> int:
    """The least of what the machine, the container or cluster job, and `ulimit -v` allow."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available]
    free += [limit - used.rss for limit in _cgroup_limits()]
    if hasattr(process, "rlimit"):  # Only some systems have it.
        soft_limit, _hard_limit = process.rlimit(psutil.RLIMIT_AS)
        if soft_limit > 0:
            free.append(soft_limit - used.vms)
    return max(min(free), 0)


def _cgroup_limits() -> Iterator[int]:
    """The memory limits of the process's control groups on Linux, and of all groups above them.

    SLURM and systemd set their limits in nested groups. A container sees its own group as the top.
    """
    lines: list[str] = []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # Version 2.
            top = _ALL_GROUPS
            file = "memory.max"
        elif "memory" in controllers.split(","):  # Version 1.
            top = _ALL_GROUPS / "memory"
            file = "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # Without a limit, the file is absent or says max.
                yield int((top / level / file).read_text())
