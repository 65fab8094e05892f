import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from matplotlib import pyplot
from PIL import Image

from fusion_envs import OfflineEnv, OnlineEnv, load_scenario

pytestmark = pytest.mark.slow

LOCAL_COLOUR = (0xD5, 0x5E, 0x00)


def pixels_of(colour, frame):
    return (frame == colour).all(axis=-1).sum()


def test_offline_frames_show_each_new_stop():
    env = OfflineEnv(render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.flatnonzero(env.action_masks())[-1])
    assert before.shape == (480, 880, 3)
    assert before.dtype == np.uint8
    assert (env.render() != before).any()


def test_online_frames_show_who_ran_locally():
    env, counts = OnlineEnv(render_mode="rgb_array"), []
    for scheduler in ("local", "pg-brd"):
        env.reset(seed=0)
        env.step(env.consult(scheduler))
        counts.append(pixels_of(LOCAL_COLOUR, env.render()))
    assert counts[0] > 2 * counts[1] > 0


@pytest.mark.filterwarnings("error")
def test_gymnasiums_render_checks_pass_without_a_warning():
    check_env(gymnasium.make("fusion/Offline-v0", scenario="tiny").unwrapped)


@pytest.mark.parametrize("kind", [OfflineEnv, OnlineEnv])
def test_human_mode_keeps_one_window_until_it_is_closed(kind):
    env = kind(load_scenario("tiny", agent_pairs=0, edge_servers=1), render_mode="human")
    env.reset(seed=0)
    assert env.render() is None
    assert len(pyplot.get_fignums()) == 1
    env.close()
    assert not pyplot.get_fignums()


def test_a_video_has_the_plan_and_every_slot(fusion, tmp_path):
    assert (
        fusion("rollout", "--scenario", "tiny", "--episodes", 1, "--video", tmp_path / "a.gif")[0]
        == 0
    )
    assert Image.open(tmp_path / "a.gif").n_frames == 11
