"""An allocator and a pilot are scored together."""

from statistics import fmean

import pytest
from pytest import approx

from fusion_envs import InputError, rollout
from fusion_train.experiments.spec import Method


def teams(method, group):
    return [(seed, variant.allocator, variant.pilot) for seed, variant in method.on(group)]


def test_the_policies_of_each_training_seed_play_together():
    method = Method(label="A", allocator=["a0", "a1"], pilot={"*": ["p0", "p1"], "big": "q"})
    assert teams(method, "small") == [(0, "a0", "p0"), (1, "a1", "p1")]
    assert teams(method, "big") == [(0, "a0", "q"), (1, "a1", "q")]


def test_lists_of_unequal_length_are_refused():
    with pytest.raises(InputError, match="as many of each"):
        Method(label="A", allocator=["a0", "a1"], pilot={"big": ["p0", "p1", "p2"]})


@pytest.mark.long
def test_a_pair_scores_its_share_of_the_way_from_uniform_play_to_the_best_rules(
    fusion_json, tmp_path
):
    def cost(allocator, pilot):
        played = rollout(allocator=allocator, pilot=pilot, scenario="joint", episodes=2)
        return fmean(metrics["cost"] for metrics in played)

    arguments = ["--task", "coordination", "--episodes", 2, "--workers", 1, "--out", tmp_path]
    summary = fusion_json("benchmark", "--allocator", "nearest", "--pilot", "chase", *arguments)
    scores = {row["method"]: row["score"] for row in summary["scores"]}
    zero = cost("uniform", "uniform")
    one = min(cost("least-cost", pilot) for pilot in ("patrol", "mpc", "k-means"))
    assert scores["nearest with chase"] == approx((zero - cost("nearest", "chase")) / (zero - one))
