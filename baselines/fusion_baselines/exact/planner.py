"""The best routes and contracts under Eq. 4."""

from dataclasses import dataclass

from fusion_baselines.exact.program import Program, Solution
from fusion_baselines.exact.routes import Fleet
from fusion_baselines.planners.off_aic2 import OffAic2, sealed_bids
from fusion_envs import Market, Plan
from fusion_envs.model import checked_market, deploy


@dataclass(frozen=True)
class MilpPlanner:
    """Solves a round at the reported bids to within a relative `gap`, or until `seconds` pass."""

    seconds: float = 60.0
    gap: float = 1e-4

    def plan(self, market: Market, seed: int) -> Plan:
        return self.solve(market).answer

    def solve(self, market: Market) -> Solution[Plan]:
        """The best plan found, its Eq. 4 welfare, and a bound on that of every punctual plan."""
        market, program = checked_market(market), Program()
        fleet = Fleet(program, market)
        values, value, bound, proven = program.solve(self.seconds, self.gap)
        plan = fleet.plan(values)
        if not proven:  # Cut short, the solver may hold less than the auction finds.
            fallback = deploy(market, OffAic2().plan(market, 0))
            overbid = (market.bids - market.sites["price"])[fallback.plan.contracts[:, 1]]
            its_value = fallback.planned_welfare + float(overbid @ fallback.stops["tasks"])
            if its_value > value:
                plan, value = fallback.plan, its_value
        plan = plan._replace(reports=sealed_bids(market), converged=proven)
        return Solution(plan, value, bound, proven)
