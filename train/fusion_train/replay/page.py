"""Recordings and their player as one HTML file. `player/episode.js` reads what this writes."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from fusion_envs import InputError, Market, Scenario, __version__
from fusion_envs.core import FORMAT, write_atomically
from fusion_envs.engine import Played
from fusion_envs.model import LOCAL, POOL, kind_of, place_of
from fusion_train.replay.recording import Recording

MAX_TASKS = 2_000_000
"""So many tasks make a page of about 160 MB for two methods."""
MAX_POSITIONS = 2_000_000
_PLAYER = Path(__file__).with_name("player")
_SETTINGS = (
    "rounds", "slots", "steps_per_slot", "slot_seconds", "lead_seconds", "dwell_seconds",
    "human_users", "users", "coverage", "battery_seconds", "flight", "queues", "outage", "crowd",
)  # fmt: skip
_SWARM_COLUMNS = (
    "x", "y", "battery", "airborne", "homeward", "forced", "seats", "served", "energy", "welfare",
)  # fmt: skip


def check_size(scenario: Scenario) -> None:
    """Refuse a scenario whose episodes are too large for a page."""
    tasks = scenario.users * scenario.episode_steps
    if tasks > MAX_TASKS:
        raise InputError(
            f"An episode has up to {tasks:,} tasks, and a replay holds {MAX_TASKS:,}. Use fewer "
            "users, slots or rounds, or write the tables by `fusion rollout --log`."
        )
    positions = scenario.agent_pairs * scenario.episode_steps
    if scenario.flight and positions > MAX_POSITIONS:
        raise InputError(
            f"An episode has {positions:,} positions of swarms, and a replay holds "
            f"{MAX_POSITIONS:,}. Use fewer swarms, slots or rounds, or longer steps."
        )


def write_replay(path: Path, title: str, recordings: Sequence[Recording]) -> None:
    loader = jinja2.FileSystemLoader(_PLAYER)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html.jinja")
    # An import map lets the modules import each other by name, with nothing to fetch.
    modules = {
        file.stem: "data:text/javascript;base64," + _base64(file.read_bytes())
        for file in sorted(_PLAYER.glob("*.js"))
    }
    episode = _world(recordings[0])
    episode["methods"] = [_side(recording) for recording in recordings]
    page = template.render(title=title, version=__version__, modules=modules, episode=episode)
    write_atomically(path, page.encode())


def _world(recording: Recording) -> dict[str, Any]:
    """The part of the episode that no method changes."""
    tasks = recording.tasks
    market = recording.played.rounds[0].market
    return {
        "format": FORMAT,
        "scenario": {name: getattr(market.scenario, name) for name in _SETTINGS},
        "sites": _named_sites(market),
        "spells": _spells(recording.played),
        "tasks": {
            "step": _packed("i4", tasks.step),
            "user": _packed("i4", tasks.user),
            "x": _packed("f4", tasks.x),
            "y": _packed("f4", tasks.y),
            "bits": _packed("f4", tasks.bits),
            "deadline": _packed("f4", tasks.deadline),
        },
    }


def _named_sites(market: Market) -> list[dict[str, Any]]:
    sites = _rows(market.sites)
    names = market.scenario.site_names or [None] * len(sites)
    return [site | {"name": name} for site, name in zip(sites, names, strict=True)]


def _spells(played: Played) -> dict[str, tuple[str, str]]:
    """For each slot of the episode and each site, whether it is down and whether it is crowded."""
    market = played.rounds[0].market
    calm = np.zeros((2, len(market.sites), market.scenario.slots), np.bool_)
    by_round = [calm if planned.spells is None else planned.spells for planned in played.rounds]
    down, crowded = np.concatenate(by_round, axis=2)
    return {"down": _packed("u1", down.T), "crowded": _packed("u1", crowded.T)}


def _side(recording: Recording) -> dict[str, Any]:
    """What one side's methods made of the episode."""
    rounds = recording.played.rounds
    scenario = rounds[0].market.scenario
    if scenario.flight:
        contracts = []
        swarms = {name: _packed("f4", recording.uavs[name]) for name in _SWARM_COLUMNS}
    else:
        contracts = recording.uavs.to_dict("records")
        swarms = {}
    return {
        "label": recording.label,
        "steps": {"welfare": _packed("f8", recording.welfare)},
        "tasks": _task_outcomes(recording.tasks, scenario),
        "fleets": [_rows(planned.market.fleet[["x", "y", "uavs"]]) for planned in rounds],
        "contracts": contracts,
        "swarms": swarms,
    }


def _task_outcomes(tasks: pd.DataFrame, scenario: Scenario) -> dict[str, tuple[str, str]]:
    """Where each task ran, for how many steps it held a seat, and how it fared."""
    served = tasks.served.to_numpy()
    provider = tasks.provider.to_numpy()
    if scenario.queues:
        # The margin keeps a rounding error from adding a step.
        steps_taken = np.ceil(tasks.delay / scenario.step_seconds - 1e-9)
        steps_held = np.clip(steps_taken, 1, scenario.episode_steps)
    else:
        steps_held = 1
    return {
        "on_uavs": _packed("u1", served & (kind_of(provider) == POOL)),
        "timely": _packed("u1", tasks.timely),
        "turned_away": _packed("u1", ~served & (tasks.action != LOCAL)),
        "place": _packed("i2", place_of(provider)),
        "held": _packed("i4", np.where(served, steps_held, 0)),
        "delay": _packed("f4", tasks.delay),
        "utility": _packed("f4", tasks.utility),
    }


def _rows(records: np.ndarray) -> list[dict[str, Any]]:
    """Each record as a dict of plain Python values."""
    names = records.dtype.names or ()
    return [dict(zip(names, row, strict=True)) for row in records.tolist()]


def _packed(kind: str, column: Any) -> tuple[str, str]:
    """A column as its numpy type and its little-endian bytes, which take less room than digits."""
    return kind, _base64(np.asarray(column, f"<{kind}").tobytes())


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()
