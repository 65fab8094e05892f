import numpy as np
import pytest
from pytest import approx

from fusion_baselines import MilpScheduler, PgBrd, Swap
from fusion_envs import load_scheduler, rollout
from fusion_envs.model import mean_metrics
from helpers import restatement
from helpers.support import slots

pytestmark = pytest.mark.slow

SMALL = {
    "human_users": 3,
    "machine_users": 3,
    "server_seats": 1,
    "map_side": 300,
    "edge_servers": 2,
}
FEASIBLE = ["pg-brd", "local", "random", "greedy", "swap"]


def best_deviation(slot, profile):
    now, gains = restatement.potential(slot, profile), []
    for j, action in np.ndindex(len(profile), 7):
        other = np.where(np.arange(len(profile)) == j, action, profile)
        if restatement.is_feasible(slot, other):
            gains.append(restatement.potential(slot, other) - now)
    return max(gains)


@pytest.mark.parametrize("name", FEASIBLE)
@pytest.mark.parametrize("scenario", ["tiny", "default", "large", "city"])
def test_no_schedule_breaks_coverage_or_seats(name, scenario):
    for seed, slot in enumerate(slots(10, scenario)):
        assert restatement.is_feasible(slot, load_scheduler(name).schedule(slot, seed).choices)


@pytest.mark.parametrize("epsilon", [0, 15])
def test_a_converged_profile_is_an_epsilon_equilibrium(epsilon):
    gains = []
    for seed, slot in enumerate(slots(10, "tiny") + slots(1)):
        profile, _, converged = PgBrd(epsilon).schedule(slot, seed)
        assert converged
        gains.append(best_deviation(slot, profile))
    assert epsilon / 2 <= max(gains) <= epsilon + 1e-9


def test_each_sweep_raises_the_potential_and_a_cut_run_says_so():
    slot = slots(1)[0]
    schedules = [PgBrd(max_sweeps=sweeps).schedule(slot, 0) for sweeps in range(3)]
    assert [(s.polls, s.converged) for s in schedules] == [(1, False), (2, False), (3, False)]
    assert (np.diff([restatement.potential(slot, s.choices) for s in schedules]) > 0).all()
    assert rollout(scheduler=PgBrd(max_sweeps=1), episodes=1)[0]["unconverged"] == 10


def test_uniform_play_picks_every_open_action_equally_often():
    slot = slots(1, "tiny")[0]
    choices = np.array(
        [load_scheduler("uniform").schedule(slot, seed).choices for seed in range(2000)]
    )
    shares = (choices[..., None] == np.arange(7)).mean(axis=0)
    assert shares == approx(slot.mask / slot.mask.sum(axis=1, keepdims=True), abs=0.04)


def test_fusion_clearly_beats_no_contracts_and_random_scheduling():
    fusion = mean_metrics(rollout(episodes=20))["welfare"]
    assert mean_metrics(rollout("none", episodes=20))["welfare"] < 0.87 * fusion
    assert mean_metrics(rollout(scheduler="random", episodes=20))["welfare"] < 0.96 * fusion


@pytest.mark.parametrize("weights", ["congestion", "unit"])
def test_the_exact_scheduler_equals_brute_force(weights):
    for slot in slots(8, "tiny", weights=weights, **SMALL):
        best, solution = restatement.best_welfare(slot), MilpScheduler(gap=1e-7).solve(slot)
        assert solution.proven
        assert restatement.is_feasible(slot, solution.answer)
        found = restatement.welfare(slot, solution.answer), solution.value, solution.bound
        assert found == approx([best] * 3, abs=1e-3)


def test_no_scheduler_passes_the_bound_and_swap_comes_close():
    for slot in slots(4) + slots(1, "large"):
        bound = MilpScheduler().solve(slot).bound
        reached = {
            n: restatement.welfare(slot, load_scheduler(n).schedule(slot, 0).choices)
            for n in FEASIBLE
        }
        assert max(reached.values()) <= bound + 1e-6
        assert reached["pg-brd"] < 0.98 * bound < reached["swap"]


def test_swap_never_ends_below_the_profile_that_it_starts_from():
    for seed, slot in enumerate(slots(40, "tiny", map_side=300)):
        before, after = (method.schedule(slot, seed).choices for method in (PgBrd(), Swap()))
        assert restatement.is_feasible(slot, after)
        assert restatement.welfare(slot, after) >= restatement.welfare(slot, before) - 1e-9


def test_a_solve_that_times_out_says_so_and_still_bounds():
    slot = slots(1, "large")[0]
    cut = MilpScheduler(seconds=0).solve(slot)
    assert not cut.proven
    assert not MilpScheduler(seconds=0).schedule(slot, 0).converged
    assert restatement.is_feasible(slot, cut.answer)
    assert 0 < cut.value <= MilpScheduler().solve(slot).value * 1.0001 < cut.bound < np.inf
