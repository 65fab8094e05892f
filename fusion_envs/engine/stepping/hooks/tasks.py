"""What follows when a hook has changed tasks, and which tasks the rules could not play."""

from collections.abc import Callable, Mapping
from typing import NoReturn

import numpy as np

from fusion_envs.engine.stepping.hooks.board import Board


def settle_tasks(
    board: Board, earlier: Mapping[str, np.ndarray], refuse: Callable[[str], NoReturn]
) -> None:
    """`earlier` has each changed field of the tasks, as it was before the hook."""
    tasks = board.tasks
    now = {name: tasks[name] for name in ("provider", "host", "bits", "remote_cycles")}
    before = now | dict(earlier)
    episodes = np.arange(len(tasks.counts)).repeat(tasks.counts)

    def refuse_any(is_faulty: np.ndarray, field: str, rule: str) -> None:
        if is_faulty.any():
            row = int(is_faulty.argmax())
            place = row - int(np.searchsorted(episodes, episodes[row]))
            refuse(f"tasks.{field}[{place}] is {now[field][row]}, {rule}.")

    providers = board.members("providers")
    for field in ("provider", "host"):
        is_unknown = (now[field] < -1) | (now[field] >= providers)
        refuse_any(is_unknown, field, f"but providers are numbered from 0 to {providers - 1}")

    follows = (now["host"] == before["host"]) & (before["host"] == before["provider"])
    now["host"] = tasks["host"] = np.where(follows, now["provider"], now["host"])

    sends = now["bits"] > 0
    computes = now["remote_cycles"] > 0
    refuse_any(
        (sends | computes) & (now["provider"] < 0),
        "provider",
        "but the task has bits or remote_cycles. To keep it local, set both to 0, and add its "
        "cycles to local_cycles",
    )
    options = board.links["provider"][episodes, tasks["user"]]
    has_link = (options == now["provider"][:, None]).any(axis=1)
    refuse_any(sends & ~has_link, "provider", "to which its user has no link. See users.options")
    refuse_any(computes & (now["host"] < 0), "host", "but the task has remote_cycles")
    # A closed provider finishes the parts that it has, but takes no new one.
    is_new_there = (now["host"] != before["host"]) | (before["remote_cycles"] == 0)
    is_closed = board.hosts["seats"][episodes, now["host"]] == 0
    refuse_any(
        computes & is_new_there & is_closed, "host", "which is closed. See providers.is_open"
    )

    if "remote_cycles" in earlier:
        _remember_spared_cycles(board, earlier, sends & ~computes)


def _remember_spared_cycles(
    board: Board, earlier: Mapping[str, np.ndarray], only_sends: np.ndarray
) -> None:
    """A part for a cloud has no remote cycles. If its link closes, it must not be done for free."""
    tasks = board.tasks
    local_cycles = tasks["local_cycles"]
    made_local = (local_cycles - earlier.get("local_cycles", local_cycles)).clip(0)
    removed = (earlier["remote_cycles"] - made_local).clip(0)
    tasks["spared_cycles"] = np.where(only_sends, tasks["spared_cycles"] + removed, 0)
