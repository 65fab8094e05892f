"""Walks keep their speed and cells their shares; each link model has its formula's distribution."""

import math

import numpy as np
import pytest
from pytest import approx

from fusion_envs import Plan, load_scenario
from fusion_envs.engine import Driver, Simulation
from fusion_envs.model import deploy

APART = [(0, 0), (1000, 0), (2000, 0)]
TERRAINS = {
    "suburban": (4.88, 0.43, 20.9),
    "urban": (9.61, 0.16, 19),
    "dense-urban": (12.08, 0.11, 21.4),
    "high-rise": (27.23, 0.08, 31.7),
}


def drawn(**settings):
    """The scenario, and each step's tasks, options and expected users."""
    scenario = load_scenario(machine_users=0, sites=APART, **settings)
    episode, steps = Simulation(scenario).episode(0), []
    driver = Driver([episode])
    while not episode.done:
        nothing = deploy(episode.market, Plan.of())
        for t, slot in enumerate(driver.preview(nothing)):
            steps.append((*slot[:2], episode.expected[:, t // scenario.steps_per_slot]))
        driver.close_round([nothing])
    return scenario, *map(np.array, zip(*steps, strict=True))


def test_walkers_keep_their_speed_and_stay_in_their_discs_across_slots_and_rounds():
    _, tasks, *_ = drawn(user_speed=(2, 4), step_seconds=1, rounds=2, slots=3)
    cells = np.round(tasks["x"] / 1000)
    assert np.hypot(tasks["x"] - 1000 * cells, tasks["y"]).max() <= 200
    stays = np.diff(cells, axis=0) == 0
    assert stays[np.arange(1, 360) % 60 > 0].all()
    speeds = np.hypot(np.diff(tasks["x"], axis=0), np.diff(tasks["y"], axis=0))[stays]
    # A step that rounds a waypoint covers less ground, and a leg takes about a minute.
    assert speeds.max() <= 4 + 1e-9
    assert 0 < (speeds < 2 - 1e-9).mean() < 0.02
    assert np.median(speeds) == approx(math.sqrt(2 * 4), rel=0.05)  # Slow legs last longer.


def test_cells_hold_their_shares_and_users_change_cell_only_as_the_shares_move():
    _, tasks, _, expected = drawn(user_speed=1, human_users=5000, sharpness=2)
    cells = np.round(tasks["x"] / 1000).astype(int)
    counts = np.array([np.bincount(row, minlength=3) for row in cells])
    assert counts == approx(expected, abs=4 * math.sqrt(5000 / 4))
    assert np.ptp(expected) > 1000
    growth = expected[1:] / expected[:-1]
    for t, j in np.argwhere(np.diff(cells, axis=0)):
        assert growth[t, cells[t + 1, j]] > growth[t, cells[t, j]]


def extra_decibels(**settings):
    """(steps, users, 2) each link's gain over that of its distance: to the ES, and to UAVs."""
    settings = {"human_users": 3000, "slots": 2, "step_seconds": 30, "user_speed": 0} | settings
    (_, tasks, plain, _), disturbed = (
        drawn(
            **{
                k: v
                for k, v in settings.items()
                if k not in ("shadowing_db", "rician_k", "terrain")
            }
        ),
        drawn(**settings)[2],
    )

    def snr(options):
        return np.exp2(tasks["bits"][..., None] / options["uplink"][..., 1:3] / 50e6) - 1

    return 10 * np.log10(snr(disturbed) / snr(plain)), tasks


def follows(sample, distribution):
    """Kolmogorov and Smirnov's test, at the level 0.001."""
    shares = np.array([*map(distribution, np.sort(sample, axis=None))])
    return np.abs(shares - np.linspace(0, 1, len(shares))).max() < 1.95 / math.sqrt(len(shares))


def test_shadowing_is_lognormal_and_holds_for_a_slot():
    decibels, _ = extra_decibels(shadowing_db=6)
    assert follows(decibels[::2], lambda x: (1 + math.erf(x / 6 / math.sqrt(2))) / 2)
    assert decibels[0] == approx(decibels[1], abs=1e-6)
    for other in (decibels[2, :, 0], decibels[0, :, 1]):
        assert abs(np.corrcoef(decibels[0, :, 0], other)[0, 1]) < 0.06


@pytest.mark.parametrize("k", [0, 5])
def test_fading_is_rician_with_mean_1_and_new_in_every_step(k):
    powers = 10 ** (extra_decibels(rician_k=k)[0] / 10)
    grid = np.linspace(0, 20, 20_001)
    density = (k + 1) * np.exp(-k - (k + 1) * grid) * np.i0(2 * np.sqrt(k * (k + 1) * grid))
    cumulative = np.cumsum(density) * grid[1]
    assert follows(powers, lambda x: np.interp(x, grid, cumulative))
    assert powers.mean() == approx(1, abs=0.02)
    assert abs(np.corrcoef(powers[0].ravel(), powers[1].ravel())[0, 1]) < 0.05


@pytest.mark.parametrize("terrain", TERRAINS)
def test_terrain_blocks_a_uav_by_its_angle_for_a_whole_slot(terrain):
    (a, b, loss), height = TERRAINS[terrain], 15 if terrain == "suburban" else 100
    decibels, tasks = extra_decibels(terrain=terrain, uav_height=height, user_speed=2)
    blocked = decibels[..., 1] < -1
    assert decibels[..., 0] == approx(0, abs=1e-6)
    assert decibels[..., 1] == approx(-loss * blocked, abs=1e-6)
    assert (blocked[0] == blocked[1]).all()
    assert (blocked[0] != blocked[2]).any()
    ground = np.hypot((tasks["x"] + 500) % 1000 - 500, tasks["y"])[::2]
    degrees = np.degrees(np.arctan2(height, ground))
    clear = 1 / (1 + a * np.exp(-b * (degrees - a)))
    for half in (degrees < np.median(degrees), degrees >= np.median(degrees)):
        assert 1 - blocked[::2][half].mean() == approx(clear[half].mean(), abs=0.03)
