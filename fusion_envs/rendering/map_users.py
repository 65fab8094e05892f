"""The users on the map, with their links, and with device queues their queues."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from fusion_envs.model.providers import POOL, kind_of, place_of
from fusion_envs.rendering.scene import DeviceScene, Scene, largest_task
from fusion_envs.rendering.style import BLUE, BROWN, GREEN, GREY, LIGHT_GREY, RED, SKY_BLUE

TRAIL_SECONDS = 25

# A queue's bar, in shares of the map's width.
_BAR_WIDTH = 0.008
_HEIGHT_OF_A_TASK = 0.03
_HIGHEST_BAR = 0.15


def draw_users(chart: Axes, scene: Scene) -> None:
    """The chart's limits must be set."""
    if scene.devices:
        _draw_devices(chart, scene, scene.devices)
    else:
        _draw_seated_users(chart, scene)


def _draw_seated_users(chart: Axes, scene: Scene) -> None:
    """Each user, with a line to the provider at which it has a seat."""
    if scene.slot is None:
        return
    tasks = scene.slot.tasks
    activity = scene.slot.activity
    places = np.column_stack([tasks["x"], tasks["y"]])
    # The provider at which each user holds a seat from an earlier step, or -1.
    held_at = activity.flights["provider"] if activity else np.full(len(tasks), -1)
    if scene.hosts is None:  # The step is still to be played.
        hosts = held_at
        unseated_colour = GREY
    else:
        hosts = scene.hosts
        unseated_colour = RED
    seated = hosts >= 0
    host_colours = np.where(kind_of(hosts) == POOL, GREEN, BLUE)
    colours = np.where(seated, host_colours, unseated_colour)
    if activity:
        colours[~(seated | activity.has_task)] = LIGHT_GREY

    links = _segments(places[seated], _places_of(scene, hosts[seated]))
    widths = np.where(held_at[seated] >= 0, 1.8, 0.6)
    link_colours = colours[seated].tolist()
    chart.add_collection(LineCollection(links, colors=link_colours, linewidths=widths, alpha=0.6))
    _draw_marks(chart, scene, tasks, colours)


def _draw_devices(chart: Axes, scene: Scene, devices: DeviceScene) -> None:
    """Each user, with a line to the provider to which it sends, and a bar for each queue."""
    tasks = devices.tasks
    places = np.column_stack([tasks["x"], tasks["y"]])
    sends = devices.targets >= 0
    targets = devices.targets[sends]
    links = _segments(places[sends], _places_of(scene, targets))
    link_colours = np.where(kind_of(targets) == POOL, GREEN, BLUE).tolist()
    chart.add_collection(LineCollection(links, colors=link_colours, linewidths=1.2, alpha=0.6))
    _draw_marks(chart, scene, tasks, np.where(devices.is_busy, GREY, LIGHT_GREY))

    bits, cycles = largest_task(scene.market.scenario)
    _draw_bars(chart, places, devices.cycles / cycles, BROWN, column=0)
    _draw_bars(chart, places, devices.bits / bits, SKY_BLUE, column=1)
    x, y = places[devices.has_dropped].T
    chart.scatter(x, y, s=60, c=RED, marker="x", zorder=5)


def _draw_bars(
    chart: Axes, places: np.ndarray, lengths: np.ndarray, colour: str, column: int
) -> None:
    """A bar to the right of each user, for a queue that is so many of the largest tasks long."""
    map_width = np.ptp(chart.get_xlim())
    is_shown = lengths > 0
    heights = np.minimum(_HEIGHT_OF_A_TASK * lengths[is_shown], _HIGHEST_BAR) * map_width
    feet = places[is_shown] + [(column + 2) * _BAR_WIDTH * map_width, 0]
    tops = feet + np.column_stack([np.zeros_like(heights), heights])
    bars = LineCollection(_segments(feet, tops), colors=colour, linewidths=2.6, zorder=4)
    chart.add_collection(bars)


def _draw_marks(chart: Axes, scene: Scene, tasks: np.ndarray, colours: np.ndarray) -> None:
    """A mark for each user at its task's place, and a trail if it walks."""
    places = np.column_stack([tasks["x"], tasks["y"]])
    if scene.velocities is not None:
        trails = _segments(places, places - TRAIL_SECONDS * scene.velocities)
        chart.add_collection(LineCollection(trails, colors="black", linewidths=0.8))
    for marker, chosen in (("o", ~tasks["machine"]), ("^", tasks["machine"])):
        x, y = places[chosen].T
        chart.scatter(x, y, s=13, c=colours[chosen].tolist(), marker=marker, zorder=3)


def _places_of(scene: Scene, providers: np.ndarray) -> np.ndarray:
    """(providers, 2) where each one is. With flight a pool is a swarm, and else it is at a site."""
    places = np.empty((len(providers), 2))
    for n, provider in enumerate(providers):
        if kind_of(provider) == POOL and scene.swarms is not None:
            host = scene.swarms[place_of(provider)]
        else:
            host = scene.market.sites[place_of(provider)]
        places[n] = host["x"], host["y"]
    return places


def _segments(starts: np.ndarray, ends: np.ndarray) -> list[np.ndarray]:
    return list(np.stack([starts, ends], axis=1))
