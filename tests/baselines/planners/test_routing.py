import itertools

import numpy as np
import pytest
from pytest import approx

from fusion_baselines.planners.eaco_vrp import GREEDY, Colony, eaco_vrp
from fusion_baselines.planners.routing import RoutingProblem
from helpers.support import real_data
from helpers.toptw import best_route, read_toptw, score


def problem_of(travel, latest, prizes, capacity, **others):
    travel, ones = np.array(travel, float), np.ones(len(latest), np.int64)
    table = np.repeat(np.array(prizes, float)[:, None], capacity + 1, axis=1)
    blank = np.zeros(len(latest))
    problem = RoutingProblem(
        travel, blank, np.array(latest, float), blank, ones, ones, table, capacity
    )
    return problem._replace(**others)


def random_problem(seed):
    random = np.random.default_rng(seed)
    points, earliest = random.uniform(0, 30, (7, 2)), random.uniform(0, 50, 7)
    travel = np.abs(points[:, None] - points).sum(axis=2)
    return problem_of(
        travel, earliest + random.uniform(5, 50, 7), random.uniform(-5, 40, 7), 4,
        earliest=earliest, dwell=np.full(7, 3.0), travel_cost=0.3, fixed_cost=8.0, return_by=90.0,
    )  # fmt: skip


def brute_force(problem):
    orders = (order for n in range(5) for order in itertools.permutations(range(1, 7), n))
    scores = (score(problem, [(node, 1) for node in order]) for order in orders)
    return max(found for found in scores if found is not None)


@pytest.mark.slow
def test_the_exact_route_equals_brute_force_and_the_ants_come_close():
    bests, by_ants = [], []
    for problem in map(random_problem, range(20)):
        best, solution = brute_force(problem), best_route(problem)
        assert solution.proven
        assert (score(problem, solution.answer), solution.bound) == approx((best, best), abs=1e-5)
        route, utility = eaco_vrp(problem, Colony(), 0)
        assert score(problem, route) == approx(utility)
        assert utility <= best + 1e-9
        bests.append(best), by_ants.append(utility)
    assert sum(by_ants) > 0.95 * sum(bests)


def test_an_ant_chooses_by_equation_6():
    # Closeness 1/10 and 1/20, slack 40 and 5: odds of 1/400 to 1/100. The third stop is late.
    problem = problem_of([[0, 9, 19, 9]] * 4, [0, 48, 23, 8], [0, 1, 1, 9], capacity=1)
    firsts = [eaco_vrp(problem, Colony(1, 1), key)[0][0, 0] for key in range(4000)]
    assert np.bincount(firsts, minlength=4) / 4000 == approx([0, 0.2, 0.8, 0], abs=0.02)
    # With exponents 2 and 0: 1/100 to 1/400.
    colony = Colony(1, 1, distance_exponent=2.0, slack_exponent=0.0)
    assert np.mean([eaco_vrp(problem, colony, key)[0][0, 0] == 1 for key in range(4000)]) == approx(
        0.8, abs=0.02
    )


def test_pheromone_follows_equations_7_and_8():
    # Stop 1 pays half of stop 2. After one walk to it, its edge has 0.5 + 0.5 and the other 0.5,
    # so two walks both miss stop 2 with a chance of 1/2 · 2/3.
    problem = problem_of([[0, 9, 9]] * 3, [0, 50, 50], [0, 5, 10], capacity=1)
    missed = [eaco_vrp(problem, Colony(1, 2, evaporation=0.5), key)[1] == 5 for key in range(4000)]
    assert np.mean(missed) == approx(1 / 3, abs=0.025)


def test_the_best_prefix_is_returned_or_nothing():
    problem = problem_of([[0, 1, 5], [1, 0, 1], [5, 1, 0]], [0, 1, 2], [0, 10, -4], capacity=2)
    assert eaco_vrp(problem, Colony(), 0)[0].tolist() == [[1, 1]]
    assert eaco_vrp(problem._replace(fixed_cost=10.5), Colony(), 0)[0].tolist() == []


def test_the_greedy_rule_takes_the_largest_gain_first():
    problem = problem_of(
        [[0, 1, 9, 9]] * 4, [0, 50, 50, 2], [0, 5, 10, 99], capacity=1, travel_cost=0.5
    )
    assert eaco_vrp(problem, Colony(1, 1, rule=GREEDY), 0)[0].tolist() == [[2, 1]]


def test_a_loop_that_takes_no_time_cannot_skip_the_drive_to_it():
    travel = [[0, 1, 50, 50], [1, 0, 50, 50], [50, 50, 0, 0], [50, 50, 0, 0]]
    problem = problem_of(travel, [0, 99, 99, 99], [0, 9, 20, 20], capacity=3, travel_cost=1.0)
    assert best_route(problem)[:2] == ([(1, 1)], approx(8))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "best_known"), [("c101", 320), ("r101", 198)])
def test_the_exact_model_proves_published_optima(name, best_known):
    problem = read_toptw(real_data(f"toptw/{name}.txt"))
    solution = best_route(problem, seconds=200)
    assert solution.proven
    assert solution.bound == approx(best_known, abs=0.99)
    assert score(problem, solution.answer) == best_known
