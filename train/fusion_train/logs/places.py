"""The tables of what stays in its place through an episode: the sites, and the swarms' bases."""

from typing import Any

import numpy as np

from fusion_envs import StepOutcome
from fusion_envs.engine import Played
from fusion_train.logs.rows import Now, Write


class Sites:
    """A row for each episode and site."""

    def __init__(self, write: Write) -> None:
        self._write = write

    def add_step(self, now: Now, step: StepOutcome) -> None:
        """No step moves a site."""

    def end_episode(self, episode: int, played: Played) -> None:
        sites = played.rounds[0].market.sites
        columns = {"site": np.arange(len(sites)), "x": sites["x"], "y": sites["y"]}
        self._write(_first_slot(episode, len(sites)) | columns)


class Bases:
    """A row for each episode and swarm. A swarm starts at its base, and charges there."""

    def __init__(self, write: Write) -> None:
        self._write = write

    def add_step(self, now: Now, step: StepOutcome) -> None:
        """No step moves a base."""

    def end_episode(self, episode: int, played: Played) -> None:
        market = played.rounds[0].market
        fleet = market.fleet
        east = fleet["x"][:, None] - market.sites["x"]
        north = fleet["y"][:, None] - market.sites["y"]
        columns = {
            "ap": np.arange(len(fleet)),
            "site": np.hypot(east, north).argmin(axis=1),
            "x": fleet["x"],
            "y": fleet["y"],
        }
        self._write(_first_slot(episode, len(fleet)) | columns)


def _first_slot(episode: int, rows: int) -> dict[str, Any]:
    zeros = np.zeros(rows, np.int64)
    return {"episode": np.full(rows, episode), "round": zeros, "slot": zeros}
