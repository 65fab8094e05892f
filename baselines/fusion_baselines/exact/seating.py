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
from fusion_envs.compiled import Record

FIRST_TANGENTS, RELAXED_ROUNDS = 6, 12
_CYCLE_UNIT = 1e11


class Variant(NamedTuple):
    """One form that a provider can take, and the binary that selects it, if it is a choice."""

    provider: Record
    switch: int | None = None


class _Congestion(NamedTuple):
    root: int  # y / √(2f)
    square: int  # At least its square, as far as the tangents see.
    used: int


class Seating:
    """The variables of one slot.

    Args:
        variants: For each provider that can exist, its forms. At most one may be switched on.
    """

    def __init__(
        self,
        program: Program,
        tasks: np.ndarray,
        options: np.ndarray,
        variants: Mapping[int, Sequence[Variant]],
    ) -> None:
        self._program, self._users = program, len(tasks)
        self._seats: dict[tuple[int, int], int] = {}
        self._congestions: list[_Congestion] = []
        for p, forms in variants.items():
            # A task that is worth nothing even alone is never part of an optimum.
            users, actions = np.nonzero((options["provider"] == p) & (options["value"] > 0))
            if len(users):
                seats = [program.binary(value) for value in options["value"][users, actions]]
                self._seats |= zip(zip(users, actions, strict=True), seats, strict=True)
                self._add_provider(tasks[users], seats, forms)
        choices: dict[int, dict[int, float]] = {}
        for (j, _), seat in self._seats.items():
            choices.setdefault(j, {})[seat] = 1.0
        for terms in choices.values():
            program.at_most(terms, 1)

    def profile(self, values: np.ndarray) -> np.ndarray:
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
                if root * values[part.root] - values[part.square] > tolerance:
                    self._add_tangent(part, root)
                    added += 1
        return added

    def _add_provider(self, tasks: np.ndarray, seats: list[int], forms: Sequence[Variant]) -> None:
        program = self._program
        unit = math.sqrt(2 * forms[0].provider["speed"])
        weights, cycles = tasks["weight"] / unit, tasks["cycles"] / _CYCLE_UNIT
        headcount = dict.fromkeys(seats, 1.0)
        weight_sum, cycle_sum = (
            dict(zip(seats, weights, strict=True)),
            dict(zip(seats, cycles, strict=True)),
        )
        own_squares = dict(zip(seats, weights**2, strict=True))  # y² ≥ Σγ² tightens the relaxation.
        in_use = []
        for provider, switch in forms:
            room, scale = int(provider["seats"]), math.sqrt(2 * provider["speed"]) / unit
            top = np.sort(weights)[-room:].sum() / scale
            part = _Congestion(
                program.variable(), program.variable(-1.0), program.binary(-provider["upkeep"])
            )
            work = program.variable(-provider["cycle_cost"] * _CYCLE_UNIT)
            program.at_most({part.root: 1, part.used: -top}, 0)
            program.at_most({work: 1, part.used: -np.sort(cycles)[-room:].sum()}, 0)
            if switch is not None:
                program.at_most({part.used: 1, switch: -1}, 0)
            for root in np.linspace(0, top, FIRST_TANGENTS + 1)[1:]:
                self._add_tangent(part, root)
            headcount[part.used], weight_sum[part.root], cycle_sum[work] = -room, -scale, -1.0
            own_squares[part.square] = -(scale**2)
            self._congestions.append(part)
            in_use.append(part.used)
        program.at_most(headcount, 0)
        program.equal(weight_sum, 0)
        program.equal(cycle_sum, 0)
        program.at_most(own_squares, 0)
        if len(forms) > 1:
            for seat in seats:
                program.at_most({seat: 1, **dict.fromkeys(in_use, -1.0)}, 0)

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
    bound, tolerance = math.inf, 1e-7
    for _ in range(RELAXED_ROUNDS):  # Cheap, and it finds most of the tangents that matter.
        relaxed = program.solve(deadline - time.monotonic(), gap, relaxed=True)
        bound = min(bound, relaxed.bound)
        coarse = max(tolerance, 0.01 * gap * bound / len(seatings))
        if not sum(seating.refine(relaxed.answer, coarse) for seating in seatings):
            break
    answer, value = read(np.zeros_like(relaxed.answer))
    while True:
        found = program.solve(deadline - time.monotonic(), gap / 2)
        bound = min(bound, found.bound)
        candidate, its_value = read(found.answer)
        if its_value > value:
            answer, value = candidate, its_value
        closed = bound - value <= gap * abs(bound) + 1e-5
        if (
            closed
            or not found.proven
            or not sum(s.refine(found.answer, tolerance) for s in seatings)
        ):
            return Solution(answer, value, bound, closed or found.proven)
