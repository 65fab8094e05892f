"""Recordings and their player as one HTML file. `player/episode.js` reads what this writes."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from fusion_envs import InputError, Market, Scenario, __version__
from fusion_envs.core import FORMAT, write_atomically
from fusion_envs.engine import Played
from fusion_train.replay.packing import Packed, as_base64, as_dicts, packed
from fusion_train.replay.recording import Recording
from fusion_train.replay.sides import drawn_tasks, side_of

MAX_TASKS = 2_000_000
"""So many tasks make a page of about 160 MB for two methods."""
MAX_POSITIONS = 2_000_000
_PLAYER = Path(__file__).with_name("player")
_SETTINGS = (
    "rounds", "slots", "steps_per_slot", "slot_seconds", "lead_seconds", "dwell_seconds",
    "human_users", "users", "coverage", "battery_seconds", "flight", "queues", "outage", "crowd",
    "device_queues", "recharge_rounds", "is_open_field", "fence", "map_side",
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
    loads = scenario.edge_servers * scenario.episode_steps
    if scenario.device_queues and loads > MAX_POSITIONS:
        raise InputError(
            f"An episode has {loads:,} steps of ESs, and a replay holds {MAX_POSITIONS:,}. "
            "Use fewer ESs, slots or rounds, or longer steps."
        )


def write_replay(path: Path, title: str, recordings: Sequence[Recording]) -> None:
    loader = jinja2.FileSystemLoader(_PLAYER)
    template = jinja2.Environment(loader=loader, autoescape=True).get_template("page.html.jinja")
    # An import map lets the modules import each other by name, with nothing to fetch.
    modules = {
        file.stem: "data:text/javascript;base64," + as_base64(file.read_bytes())
        for file in sorted(_PLAYER.glob("*.js"))
    }
    episode = _world(recordings[0])
    episode["methods"] = [side_of(recording) for recording in recordings]
    page = template.render(title=title, version=__version__, modules=modules, episode=episode)
    write_atomically(path, page.encode())


def _world(recording: Recording) -> dict[str, Any]:
    """The part of the episode that no method changes."""
    market = recording.played.rounds[0].market
    world: dict[str, Any] = {
        "format": FORMAT,
        "scenario": {name: getattr(market.scenario, name) for name in _SETTINGS},
        "sites": _named_sites(market),
        "spells": _spells(recording.played),
        "tasks": drawn_tasks(recording),
    }
    if market.scenario.device_queues:  # Each user then has a place in every step.
        users = recording.tables["users"]
        world["places"] = {"x": packed("f4", users.x), "y": packed("f4", users.y)}
    return world


def _named_sites(market: Market) -> list[dict[str, Any]]:
    sites = as_dicts(market.sites)
    names = market.scenario.site_names or [None] * len(sites)
    return [site | {"name": name} for site, name in zip(sites, names, strict=True)]


def _spells(played: Played) -> dict[str, Packed]:
    """For each slot of the episode and each site, whether it is down and whether it is crowded."""
    market = played.rounds[0].market
    calm = np.zeros((2, len(market.sites), market.scenario.slots), np.bool_)
    by_round = [calm if planned.spells is None else planned.spells for planned in played.rounds]
    down, crowded = np.concatenate(by_round, axis=2)
    return {"down": packed("u1", down.T), "crowded": packed("u1", crowded.T)}
