"""Recordings and their player as one HTML file. `player/episode.js` reads what this writes."""

import base64
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from fusion_envs import InputError, Scenario, __version__
from fusion_envs.core import FORMAT, write_atomically
from fusion_envs.model import LOCAL, POOL, kind_of, place_of
from fusion_train.replay.recording import Recording

MAX_TASKS = 2_000_000
"""That makes a page of about 160 MB for two methods."""
MAX_POSITIONS = 2_000_000
_PLAYER = Path(__file__).with_name("player")
_SETTINGS = (
    "rounds slots steps_per_slot slot_seconds lead_seconds dwell_seconds human_users users "
    "coverage battery_seconds flight queues outage crowd"
)
_SWARM_COLUMNS = "x y battery airborne homeward forced seats served energy welfare"


def check_size(scenario: Scenario) -> None:
    if (tasks := scenario.users * scenario.episode_steps) > MAX_TASKS:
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
        file.stem: "data:text/javascript;base64," + base64.b64encode(file.read_bytes()).decode()
        for file in sorted(_PLAYER.glob("*.js"))
    }
    episode = _world(recordings[0]) | {"methods": [*map(_method, recordings)]}
    page = template.render(title=title, version=__version__, modules=modules, episode=episode)
    write_atomically(path, page.encode())


def _world(recording: Recording) -> dict[str, Any]:
    """What no method changes."""
    rounds, tasks = recording.played.rounds, recording.tasks
    scenario, sites = rounds[0].market.scenario, rounds[0].market.sites
    calm = np.zeros((2, len(sites), scenario.slots), np.bool_)
    down, crowded = np.concatenate([calm if r.spells is None else r.spells for r in rounds], axis=2)
    names = scenario.site_names or [None] * len(sites)
    return {
        "format": FORMAT,
        "scenario": {name: getattr(scenario, name) for name in _SETTINGS.split()},
        "sites": [own | {"name": name} for own, name in zip(_rows(sites), names, strict=True)],
        "spells": _packed("u1", down=down.T, crowded=crowded.T),
        "tasks": _packed("i4", step=tasks.step, user=tasks.user)
        | _packed("f4", **{name: tasks[name] for name in ("x", "y", "bits", "deadline")}),
    }


def _method(recording: Recording) -> dict[str, Any]:
    tasks, uavs, rounds = recording.tasks, recording.uavs, recording.played.rounds
    scenario, served = rounds[0].market.scenario, tasks.served.to_numpy()
    provider = tasks.provider.to_numpy()
    steps = np.ceil(tasks.delay / scenario.step_seconds - 1e-9) if scenario.queues else 1
    held = served * np.clip(steps, 1, scenario.episode_steps)
    flags = {"on_uavs": served & (kind_of(provider) == POOL), "timely": tasks.timely}
    swarms = {name: uavs[name] for name in _SWARM_COLUMNS.split()} if scenario.flight else {}
    return {
        "label": recording.label,
        "steps": _packed("f8", welfare=recording.welfare),
        "tasks": _packed("u1", **flags, turned_away=~served & (tasks.action != LOCAL))
        | _packed("i2", place=place_of(provider))
        | _packed("i4", held=held)
        | _packed("f4", delay=tasks.delay, utility=tasks.utility),
        "fleets": [_rows(own.market.fleet[["x", "y", "uavs"]]) for own in rounds],
        "contracts": [] if scenario.flight else uavs.to_dict("records"),
        "swarms": _packed("f4", **swarms),
    }


def _rows(records: np.ndarray) -> list[dict[str, Any]]:
    return [dict(zip(records.dtype.names or (), row, strict=True)) for row in records.tolist()]


def _packed(kind: str, **columns: Any) -> dict[str, tuple[str, str]]:
    """Each column as its type and its bytes. Numbers in text would take more room."""
    return {
        name: (kind, base64.b64encode(np.asarray(column, f"<{kind}").tobytes()).decode())
        for name, column in columns.items()
    }
