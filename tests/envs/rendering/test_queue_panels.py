"""Pictures and videos with device queues."""

import numpy as np
import pytest
from PIL import Image

from fusion_envs import FlightEnv, ResourcesEnv, load_scenario
from fusion_envs.rendering.style import legend

BROWN = (0x8C, 0x51, 0x0A)
SKY_BLUE = (0x56, 0xB4, 0xE9)
GREEN = (0x00, 0x9E, 0x73)
SMALL = {"users": 8, "arrival": 1, "slots": 1, "slot_seconds": 20}


def pixels_on_map(colour, frame):
    """The map is the left half of a frame, above the legend."""
    return (frame[:390, :440] == colour).all(axis=-1).sum()


def frame_after(env, method):
    env.reset(seed=0)
    for _ in range(4):
        env.step(env.consult(method))
    return env.render()


def test_the_map_shows_the_queue_in_which_the_work_waits():
    env = ResourcesEnv(render_mode="rgb_array", bandwidth=1e6, **SMALL)
    local = frame_after(env, "local")
    assert pixels_on_map(BROWN, local) > 100
    assert pixels_on_map(SKY_BLUE, local) == 0
    assert pixels_on_map(GREEN, local) == 0
    assert pixels_on_map(SKY_BLUE, frame_after(env, "nearest")) > 100


def test_with_flight_the_map_shows_swarms_and_queues():
    env = FlightEnv("joint", render_mode="rgb_array", allocator="local", **SMALL)
    frame = frame_after(env, "chase")
    assert pixels_on_map(GREEN, frame) > 0
    assert pixels_on_map(BROWN, frame) > 100


def test_a_frame_can_be_drawn_before_the_first_step():
    env = ResourcesEnv(render_mode="rgb_array", **SMALL)
    env.reset(seed=0)
    assert pixels_on_map(BROWN, env.render()) == 0


@pytest.mark.parametrize(("scenario", "has_vehicles"), [("resources", False), ("joint", True)])
def test_the_legend_has_queues_and_no_seats(scenario, has_vehicles):
    labels = [entry.get_label() for entry in legend(load_scenario(scenario))]
    assert "radio's queue" in labels
    assert ("vehicle" in labels) == has_vehicles
    assert [label for label in labels if "seat" in label] == []


def test_a_video_has_the_steps_and_no_plan(fusion, tmp_path):
    scenario = tmp_path / "short.toml"
    scenario.write_text('base = "resources"\nslots = 1\nslot_seconds = 20\nstep_seconds = 10')
    video = tmp_path / "a.gif"
    assert fusion("rollout", "--scenario", scenario, "--episodes", 1, "--video", video)[0] == 0
    with Image.open(video) as gif:
        assert gif.n_frames == 2
        assert np.array(gif).shape == (480, 880)
