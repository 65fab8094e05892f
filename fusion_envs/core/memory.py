"""How much memory is left, so that too large a job is refused before it takes any."""

from contextlib import suppress
from pathlib import Path

import psutil


def free_bytes() -> int:
    """The least of what the machine, the container and `ulimit -v` allow."""
    limits, process = [psutil.virtual_memory().available], psutil.Process()
    with suppress(OSError, ValueError):  # Without a limit, the file is absent or says "max".
        limits.append(
            int(Path("/sys/fs/cgroup/memory.max").read_text()) - process.memory_info().rss
        )
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        limits.append(limit - process.memory_info().vms)
    return max(min(limits), 0)
