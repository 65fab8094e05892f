"""The right half of a picture with device queues: what waits at each user and each provider."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fusion_envs.model.providers import POOL, SERVER, provider_at
from fusion_envs.model.scenario import Scenario
from fusion_envs.rendering.scene import DeviceScene, largest_task
from fusion_envs.rendering.style import BLUE, BROWN, GREEN, SKY_BLUE

MOST_NAMED_PROVIDERS = 12

_PARTS_ON_AXIS = 10
"""An axis shows at least so many parts, or one large task, so that it seldom changes its scale."""


def draw_queue_panels(figure: Figure, scenario: Scenario, devices: DeviceScene) -> None:
    grid = figure.add_gridspec(3, 1, left=0.59, right=0.99, bottom=0.19, top=0.93, hspace=0.6)
    processors, radios, providers = (figure.add_subplot(grid[row]) for row in range(3))
    bits, cycles = largest_task(scenario)
    _draw_queues(processors, devices.cycles / 1e9, cycles / 1e9, BROWN)
    processors.set_ylabel("Gcycles")
    processors.set_title("Each user's processor queue", size=10)
    _draw_queues(radios, devices.bits / 1e6, bits / 1e6, SKY_BLUE)
    radios.set_ylabel("Mbit")
    radios.set_title("Each user's radio queue", size=10)
    _draw_parts(providers, scenario, devices.parts)


def _draw_queues(panel: Axes, queues: np.ndarray, task_size: float, colour: str) -> None:
    edges = np.arange(len(queues) + 1) - 0.5
    panel.stairs(queues, edges, fill=True, color=colour)
    top = max(task_size, 1.05 * queues.max())
    panel.set(xlim=(edges[0], edges[-1]), ylim=(0, top))
    panel.locator_params(axis="x", integer=True)


def _draw_parts(panel: Axes, scenario: Scenario, parts: np.ndarray) -> None:
    """A bar for each ES, and then one for each swarm."""
    servers = np.arange(scenario.edge_servers)
    swarms = np.arange(scenario.agent_pairs if scenario.flight else 0)
    panel.bar(servers, parts[provider_at(servers, SERVER)], color=BLUE)
    panel.bar(len(servers) + swarms, parts[provider_at(swarms, POOL)], color=GREEN)
    names = [f"ES\n{i}" for i in servers] + [f"Swarm\n{k}" for k in swarms]
    if len(names) <= MOST_NAMED_PROVIDERS:
        panel.set_xticks(range(len(names)), names, size=7)
    else:
        panel.set_xticks([])
    panel.set(ylabel="Parts", ylim=(0, max(_PARTS_ON_AXIS, 1.05 * parts.max())))
    panel.set_title("The parts of tasks that each provider holds", size=10)
    panel.locator_params(axis="y", integer=True, nbins=3)
