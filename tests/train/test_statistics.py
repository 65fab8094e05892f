import numpy as np
import pytest
from pytest import approx

from fusion_train.statistics import difference, estimate, ratio

RANDOM = np.random.default_rng(0)
EPISODES = RANDOM.normal(100, 10, (1, 400))


def half_width(found):
    return (found.high - found.low) / 2


def test_an_interval_is_that_of_the_normal_approximation():
    assert half_width(estimate(EPISODES)) == approx(1.96 * EPISODES.std() / 20, rel=0.07)


def test_training_seeds_widen_the_interval():
    luck = RANDOM.normal(0, 10, (25, 1))
    expected = 1.96 * np.hypot(luck.std() / 5, EPISODES.std() / 20)
    assert half_width(estimate(EPISODES + luck)) == approx(expected, rel=0.12)


@pytest.mark.parametrize(("seeds", "episodes", "luck"), [(3, 20, 5), (1, 5, 0)])
def test_intervals_from_few_seeds_or_episodes_cover_the_truth(seeds, episodes, luck):
    random, covered = np.random.default_rng(1), []
    for _ in range(200):
        found = estimate(random.normal(size=episodes) + random.normal(0, luck, (seeds, 1)))
        covered.append(found.low < 0 < found.high)
    assert 0.91 < np.mean(covered) < 0.99


def test_pairing_removes_what_two_methods_share():
    assert difference(EPISODES + 1, EPISODES) == approx((1, 1, 1))
    assert ratio(np.vstack([EPISODES] * 3) * 1.1, EPISODES) == approx((1.1, 1.1, 1.1))


def test_there_is_no_interval_from_one_value_and_no_ratio_to_nothing():
    assert estimate([[5.0]]) == (5, None, None)
    assert ratio(EPISODES, EPISODES - EPISODES.mean()) is None
