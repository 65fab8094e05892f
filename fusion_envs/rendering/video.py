"""An episode as an animated GIF."""

import io
from pathlib import Path

from fusion_envs.core.errors import InputError
from fusion_envs.core.storage import write_atomically
from fusion_envs.engine.driver import Driver
from fusion_envs.engine.protocols import Planner, Scheduler
from fusion_envs.engine.simulation import Episode
from fusion_envs.rendering.scene import Scene

PLAN_MS, SLOT_MS = 2000, 700


def write_gif(path: Path, episode: Episode, planner: Planner, scheduler: Scheduler) -> None:
    """For each round, its plan and then each of its slots."""
    from PIL import Image

    from fusion_envs.rendering.picture import frame  # Loads matplotlib.

    if path.suffix.lower() != ".gif":
        raise InputError(f"The video is a GIF, so its name must end in .gif, unlike {path}.")
    driver, scenes = Driver([episode]), []
    while not episode.done:
        deployment = episode.deployed(planner)
        driver.deploy([deployment])
        scenes.append(Scene(episode.market, episode.expected, deployment))
        for t in range(driver.scenario.slots):
            driver.open(t)
            driver.play(driver.consult(scheduler))
            scenes.append(Scene.of(driver, deployment, played=True))
        driver.close_round([deployment])
    first, *rest = (
        Image.fromarray(frame(s)).quantize(256, Image.Quantize.MAXCOVERAGE) for s in scenes
    )
    durations = [PLAN_MS if scene.t is None else SLOT_MS for scene in scenes]
    content = io.BytesIO()
    first.save(content, "GIF", save_all=True, append_images=rest, duration=durations, loop=0)
    write_atomically(path, content.getvalue())
