"""An episode as an animated GIF."""

import io
from pathlib import Path

from PIL import Image

from fusion_envs.core.errors import InputError
from fusion_envs.core.storage import write_atomically
from fusion_envs.engine.rollouts import Team, play_rounds
from fusion_envs.engine.simulation import Episode
from fusion_envs.rendering.picture import frame
from fusion_envs.rendering.scene import Scene

PLAN_MS, SLOT_MS = 2000, 700


def write_gif(path: Path, episode: Episode, team: Team) -> None:
    """For each round, its plan and then each of its slots."""
    if path.suffix.lower() != ".gif":
        raise InputError(f"The video is a GIF, so its name must end in .gif, unlike {path}.")
    scenes = []
    for market, deployment, tasks, *_ in play_rounds(episode, team):
        planning = Scene(market, episode.expected, deployment)
        scenes.append(planning)
        for t, profile in enumerate(tasks.profiles):
            scenes.append(
                planning._replace(t=t, slot=tasks.slot(t, deployment.providers), profile=profile)
            )
    first, *rest = (
        Image.fromarray(frame(s)).quantize(256, Image.Quantize.MAXCOVERAGE) for s in scenes
    )
    durations = [PLAN_MS if scene.t is None else SLOT_MS for scene in scenes]
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    write_atomically(path, content.getvalue())
