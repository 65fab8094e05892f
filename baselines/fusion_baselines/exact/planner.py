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
        market = checked_market(market)
        program = Program()
        fleet = Fleet(program, market)
        values, value, bound, proven = program.solve(self.seconds, self.gap)
        plan = fleet.plan(values)
        if not proven:  # Cut short, the solver may hold less than the auction finds.
            auction_plan, auction_value = _by_auction(market)
            if auction_value > value:
                plan, value = auction_plan, auction_value
        plan = plan._replace(reports=sealed_bids(market), converged=proven)
        return Solution(plan, value, bound, proven)


def _by_auction(market: Market) -> tuple[Plan, float]:
    """Off-AIC²'s plan, and its welfare at the reported bids rather than the ESs' true prices."""
    deployment = deploy(market, OffAic2().plan(market, 0))
    sites = deployment.plan.contracts[:, 1]
    overbids = (market.bids - market.sites["price"])[sites]
    billed_seats = deployment.stops["tasks"]
    return deployment.plan, deployment.planned_welfare + float(overbids @ billed_seats)
