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
"""So many bytes are not worth asking the system about."""
_OWN_GROUPS, _ALL_GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def shortage(needed: float) -> str | None:
    """Words for it, if so many bytes are not free."""
    if needed <= _ALWAYS_FREE or needed <= (free := free_bytes()):
        return None
    return f"takes about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:.1f} GB are free"


def check_memory(what: str, needed: float, remedy: str) -> None:
    if words := shortage(needed):
        raise InputError(f"{what} {words}. {remedy}")


def free_bytes() -> int:
    """The least of what the machine, the container or cluster job, and `ulimit -v` allow."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available]
    free += [limit - used.rss for limit in _cgroup_limits()]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        free.append(limit - used.vms)
    return max(min(free), 0)


def _cgroup_limits() -> Iterator[int]:
    """Of the process's control groups on Linux, and of all groups above them.

    SLURM and systemd set their limits in nested groups. A container sees its own group as the top.
    """
    lines: list[str] = []
    with suppress(OSError):
        lines = _OWN_GROUPS.read_text().splitlines()
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if not controllers:  # Version 2.
            top, file = _ALL_GROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # Version 1.
            top, file = _ALL_GROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = PurePosixPath(name.lstrip("/"))
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):  # Without a limit, the file is absent or says max.
                yield int((top / level / file).read_text())
