"""A mixed-integer program to maximise, built piece by piece and solved by HiGHS."""

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import highspy
import numpy as np

Answer = TypeVar("Answer")


class Solution(NamedTuple, Generic[Answer]):
    """The best answer found, its value, and a proven upper bound on the value of any answer."""

    answer: Answer
    value: float
    bound: float
    proven: bool
    """Whether the bound is within the gap asked for. If not, the solver hit its limit."""


class Program:
    """A variable is the number of its column. `terms` map variables to their coefficients."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        self._integers: list[int] = []
        self._columns = 0
        self._ceiling = 0.0  # No solution gains more than this, whatever the constraints.

    def variable(self, gain: float = 0.0, lower: float = 0.0, upper: float = math.inf) -> int:
        """Add a variable, each unit of which adds `gain` to the objective."""
        self._highs.addCol(gain, lower, upper, 0, [], [])
        if gain > 0:
            self._ceiling += gain * upper
        self._columns += 1
        return self._columns - 1

    def binary(self, gain: float = 0.0) -> int:
        self._integers.append(self.variable(gain, upper=1.0))
        return self._integers[-1]

    def at_most(self, terms: Mapping[int, float], limit: float) -> None:
        self._highs.addRow(-math.inf, limit, len(terms), list(terms), list(terms.values()))

    def equal(self, terms: Mapping[int, float], value: float) -> None:
        self._highs.addRow(value, value, len(terms), list(terms), list(terms.values()))

    def shadow_prices(self) -> np.ndarray:
        """What a unit more of each row's limit would gain, in a program without binaries."""
        self._highs.run()
        return np.abs(self._highs.getSolution().row_dual)

    def solve(
        self, seconds: float, gap: float, relaxed: bool = False, nodes: int = 2**31 - 1
    ) -> Solution[np.ndarray]:
        """Where no solution is found in time, all variables are 0.

        Args:
            relaxed: Drop the integer constraints. The bound then still holds for the program.
            nodes: A limit on the search which, unlike one on time, gives the same result anywhere.
        """
        highs = self._highs
        nothing = np.zeros(self._columns)
        if not self._integers:
            return Solution(nothing, value=0.0, bound=0.0, proven=True)
        kinds = np.full(len(self._integers), not relaxed, np.uint8)
        highs.changeColsIntegrality(len(kinds), np.array(self._integers, np.int32), kinds)
        time_limit = max(seconds, 0.0)
        if relaxed:
            # The simplex solver counts the time of all runs so far; branch and bound, only its own.
            time_limit += highs.getRunTime()
        highs.setOptionValue("time_limit", time_limit)
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("mip_max_nodes", nodes)
        highs.run()

        info = highs.getInfo()
        proven = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if relaxed:
            bound = info.objective_function_value if proven else math.inf
        else:
            bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else math.inf
        bound = min(bound, self._ceiling)
        if info.primal_solution_status != highspy.kSolutionStatusFeasible:
            return Solution(nothing, value=0.0, bound=bound, proven=False)
        values = np.array(highs.getSolution().col_value)
        return Solution(values, info.objective_function_value, bound, proven)
