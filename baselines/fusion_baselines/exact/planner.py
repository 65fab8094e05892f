"""The best routes and contracts under Eq. 4."""

from dataclasses import dataclass

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.routes import Fleet
from fusion_baselines.planners.off_aic2 import sealed_bids
from fusion_envs import Market, Plan


@dataclass(frozen=True)
class MilpPlanner:
    """Solves a round at the reported bids to within a relative `gap`, or until `seconds` pass."""

    seconds: float = 60.0
    gap: float = 1e-4

    def plan(self, market: Market, seed: int) -> Plan:
        return self.solve(market).answer

    def solve(self, market: Market) -> Solution[Plan]:
        """The best plan found, its Eq. 4 welfare, and a bound on that of every punctual plan."""
        program = Program()
        fleet = Fleet(program, market)
        values, value, bound, proven = program.solve(self.seconds, self.gap)
        plan = fleet.plan(values)._replace(reports=sealed_bids(market), converged=proven)
        return Solution(plan, value, bound, proven)
