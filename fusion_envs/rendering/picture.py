"""Drawing a scene: the map on the left, and the loads or the queues on the right."""

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from fusion_envs.rendering.fonts import fit_fonts
from fusion_envs.rendering.panels import draw_panels
from fusion_envs.rendering.queue_panels import draw_queue_panels
from fusion_envs.rendering.scene import Scene
from fusion_envs.rendering.style import legend
from fusion_envs.rendering.town_map import draw_map

INCHES = (11.0, 6.0)
DPI = 80


def frame(scene: Scene) -> np.ndarray:
    """The picture as RGB bytes, of the shape (480, 880, 3)."""
    figure = Figure(INCHES, DPI)
    canvas = FigureCanvasAgg(figure)
    draw(figure, scene)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def draw(figure: Figure, scene: Scene) -> None:
    scenario = scene.market.scenario
    draw_map(figure.add_axes((0.05, 0.19, 0.45, 0.74)), scene)
    if scene.devices:
        draw_queue_panels(figure, scenario, scene.devices)
    else:
        draw_panels(figure, scene)
    figure.legend(handles=legend(scenario), loc="lower center", ncols=7, frameon=False, fontsize=9)
    if scenario.site_names:
        fit_fonts(figure)
