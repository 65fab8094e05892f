"""A slot's W(π) as part of a mixed-integer program.

HiGHS has no integer quadratic mode. Tangents lie under the congestion term y² / 2f, so with them
in its place the program's optimum is an upper bound, which more tangents bring down to W(π).
"""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from fusion_baselines.exact.program import Answer, Program, Solution
from fusion_envs.core import Record
from fusion_envs.model import congestion

FIRST_TANGENTS = 6
RELAXED_ROUNDS = 12
_TOLERANCE = 1e-7
"""A solution may understate a provider's congestion by this much (money)."""


class Variant(NamedTuple):
    """One form of a provider, and the binary that puts it in use and bears its upkeep."""

    provider: Record
    used: int


class _Congestion(NamedTuple):
    """The variables of one variant's congestion term."""

    root: int  # y, in units of the heaviest task's weight.
    square: int  # At least its square, as far as the tangents see.
    used: int
    cost: float  # What a unit of `square` takes from W(π).


class Seating:
    """The variables of one slot.

    Args:
        variants: For each provider that can exist, its forms. At most one may be in use.
    """

    def __init__(
        self,
        program: Program,
        tasks: np.ndarray,
        options: np.ndarray,
        variants: Mapping[int, Sequence[Variant]],
    ) -> None:
        self._program = program
        self._users = len(tasks)
        self._seats: dict[tuple[int, int], int] = {}  # The binary of each (user, action).
        self._congestions: list[_Congestion] = []
        for p, forms in variants.items():
            # A task that is worth nothing even alone is never part of an optimum.
            users, actions = np.nonzero((options["provider"] == p) & (options["value"] > 0))
            if len(users):
                seats = [program.binary(value) for value in options["value"][users, actions]]
                for j, action, seat in zip(users.tolist(), actions.tolist(), seats, strict=True):
                    self._seats[j, action] = seat
                self._add_provider(tasks[users], seats, forms)

        # Each user takes at most one seat.
        choices: dict[int, dict[int, float]] = {}
        for (j, _), seat in self._seats.items():
            choices.setdefault(j, {})[seat] = 1.0
        for terms in choices.values():
            program.at_most(terms, 1)

    def profile(self, values: np.ndarray) -> np.ndarray:
        """Each user's action in a solution."""
        profile = np.zeros(self._users, np.int64)
        for (j, action), seat in self._seats.items():
            if values[seat] > 0.5:
                profile[j] = action
        return profile

    def refine(self, values: np.ndarray, tolerance: float) -> int:
        """Add a tangent wherever a solution understates congestion. Returns how many."""
        added = 0
        for part in self._congestions:
            if values[part.used] > 1e-6:
                root = values[part.root] / values[part.used]
                shortfall = root * values[part.root] - values[part.square]
                # Below 1e-5 it is the solver's own tolerance, which no tangent removes.
                if shortfall > max(tolerance / part.cost, 1e-5):
                    self._add_tangent(part, root)
                    added += 1
        return added

    def _add_provider(self, tasks: np.ndarray, seats: list[int], forms: Sequence[Variant]) -> None:
        """Tie a provider's seats to the room, congestion and work of its variant in use."""
        # Rows are scaled to numbers near 1: HiGHS drops coefficients that are very small.
        program = self._program
        weight_unit, cycle_unit = tasks["weight"].max(), tasks["cycles"].max()
        weights, cycles = tasks["weight"] / weight_unit, tasks["cycles"] / cycle_unit

        # These four rows sum over the seats taken. Each variant then adds its own side.
        headcount = dict.fromkeys(seats, 1.0)
        weight_sum = dict(zip(seats, weights, strict=True))
        cycle_sum = dict(zip(seats, cycles, strict=True))
        square_sum = dict(zip(seats, weights**2, strict=True))  # y² ≥ Σγ² tightens the relaxation.
        for provider, used in forms:
            room = int(provider["seats"])
            most_weight = np.sort(weights)[-room:].sum()
            most_cycles = np.sort(cycles)[-room:].sum()
            cost = congestion(provider, weight_unit)
            part = _Congestion(
                root=program.variable(), square=program.variable(-cost), used=used, cost=cost
            )
            self._congestions.append(part)
            work = program.variable(-provider["cycle_cost"] * cycle_unit)
            program.at_most({part.root: 1, used: -most_weight}, 0)
            program.at_most({work: 1, used: -most_cycles}, 0)
            for root in np.linspace(0, most_weight, FIRST_TANGENTS + 1)[1:]:
                self._add_tangent(part, root)
            headcount[used] = -room
            weight_sum[part.root] = -1.0
            cycle_sum[work] = -1.0
            square_sum[part.square] = -1.0
        program.at_most(headcount, 0)
        program.equal(weight_sum, 0)
        program.equal(cycle_sum, 0)
        program.at_most(square_sum, 0)

        if len(forms) > 1:  # A seat can be taken only if some variant is in use.
            in_use = {form.used: -1.0 for form in forms}
            for seat in seats:
                program.at_most({seat: 1, **in_use}, 0)

    def _add_tangent(self, part: _Congestion, root: float) -> None:
        self._program.at_most({part.root: 2 * root, part.used: -(root**2), part.square: -1}, 0)


def solve_with_tangents(
    program: Program,
    seatings: Sequence[Seating],
    read: Callable[[np.ndarray], tuple[Answer, float]],
    seconds: float,
    gap: float,
) -> Solution[Answer]:
    """Solve and add tangents in turn, until the best answer is within `gap` of the bound.

    `read` turns the program's variables into an answer and its true value.
    """
    deadline = time.monotonic() + seconds
    bound = math.inf

    def refine(values: np.ndarray, tolerance: float) -> int:
        return sum(seating.refine(values, tolerance) for seating in seatings)

    # The relaxed program is cheap, and finds most of the tangents that matter.
    for _ in range(RELAXED_ROUNDS):
        relaxed = program.solve(deadline - time.monotonic(), gap, relaxed=True)
        bound = min(bound, relaxed.bound)
        coarse_tolerance = max(_TOLERANCE, 0.01 * gap * bound / len(seatings))
        if refine(relaxed.answer, coarse_tolerance) == 0:
            break

    answer, value = read(np.zeros_like(relaxed.answer))
    while True:
        found = program.solve(deadline - time.monotonic(), gap / 2)
        bound = min(bound, found.bound)
        candidate, candidate_value = read(found.answer)
        if candidate_value > value:
            answer, value = candidate, candidate_value
        if bound - value <= gap * abs(bound) + 1e-5:
            return Solution(answer, value, bound, proven=True)
        if not found.proven or refine(found.answer, _TOLERANCE) == 0:
            return Solution(answer, value, bound, proven=found.proven)
