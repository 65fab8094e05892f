"""Testing a mechanism's promises: truthfulness, individual rationality and budget balance."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np

from fusion_baselines.planners.off_aic2 import with_report
from fusion_envs import Market, Planner
from fusion_envs.core import shown_to, start_episode
from fusion_envs.model import Deployment, deploy, settle, utilities

LIES = (0.25, 0.5, 0.65, 0.8, 0.9, 0.97, 1.03, 1.1, 1.25, 1.5, 2.0, 3.0)
"""The reports tried, as multiples of the truth."""
_TOLERANCE = 1e-7

AUDIT_METRICS = {
    "mean_regret": "Mean regret (share of planned welfare)",
    "max_regret": "A market's largest regret (share of planned welfare)",
    "regret_undefined": "Regret left out (share of markets)",
    "gainers": "Gain over 5% by lying (share)",
    "deficit": "Deficit (share of markets)",
    "ir_violations": "Breaches of IR (count)",
    "winning_pairs": "Winning APs (count)",
    "losing_pairs": "Winning APs with Eq. 2 < 0 (count)",
    "planned_welfare": "Planned welfare (money)",
}


class Participant(NamedTuple):
    """One ES or AP, and its utility at its true value when it alone changes its report."""

    side: str
    truth: float
    truthful_utility: float
    lying_utilities: list[float]
    price: float | None
    """What it pays or receives for a task when truthful, on average; None if it has no contract."""

    @property
    def regret(self) -> float:
        gain = max(self.lying_utilities) - self.truthful_utility
        return gain if gain > _TOLERANCE else 0.0


class MarketAudit(NamedTuple):
    metrics: dict[str, float]
    """Regret is absent where it is positive but the market has no welfare to compare it with."""
    participants: list[Participant]


def audit_market(planner: Planner, market: Market, seed: int) -> MarketAudit:
    """An AP's utility is that of the paper's proofs: billed tasks × (reward - true ask)."""
    deployment = _deployed(planner, market, seed)
    plan = deployment.plan
    prices = settle(planner, market, plan, seed)
    earned = utilities(market, plan, prices)
    pairs, sites = plan.contracts[:, 0], plan.contracts[:, 1]
    breaches = np.count_nonzero(prices.payments > market.bids[sites] + _TOLERANCE)
    breaches += np.count_nonzero(prices.rewards < market.asks[pairs] - _TOLERANCE)
    welfare = deployment.planned_welfare

    requesters = np.flatnonzero(market.requests["demand"])
    everyone = [("ES", int(i)) for i in requesters] + [("AP", k) for k in range(len(market.fleet))]
    participants = [_sweep(planner, market, seed, side, index) for side, index in everyone]
    regrets = [p.regret for p in participants] or [0.0]
    metrics = {
        "gainers": fmean([p.regret > 0.05 * p.truthful_utility for p in participants] or [0]),
        "deficit": float(earned.auctioneer < -_TOLERANCE),
        "ir_violations": float(breaches),
        "winning_pairs": float(len(set(pairs))),
        "losing_pairs": float(np.count_nonzero(earned.pairs < -_TOLERANCE)),
        "planned_welfare": welfare,
    }
    metrics["regret_undefined"] = float(welfare <= 0 and any(regrets))
    if not metrics["regret_undefined"]:
        whole = welfare if welfare > 0 else 1.0
        metrics |= {"mean_regret": fmean(regrets) / whole, "max_regret": max(regrets) / whole}
    return MarketAudit(metrics, participants)


def summarise(audits: Sequence[MarketAudit]) -> dict[str, Any]:
    def all_of(name: str) -> list[float]:
        return [audit.metrics[name] for audit in audits if name in audit.metrics]

    winners = sum(all_of("winning_pairs"))
    return {
        "markets": len(audits),
        "deficit_markets": int(sum(all_of("deficit"))),
        "ir_violations": int(sum(all_of("ir_violations"))),
        "mean_regret": fmean(all_of("mean_regret")) if all_of("mean_regret") else None,
        "max_regret": max(all_of("max_regret"), default=None),
        "regret_undefined": int(sum(all_of("regret_undefined"))),
        "gainers": fmean(all_of("gainers")),
        "losing_pair_ratio": sum(all_of("losing_pairs")) / winners if winners else 0.0,
        "planned_welfare": fmean(all_of("planned_welfare")),
    }


def _deployed(planner: Planner, market: Market, seed: int) -> Deployment:
    start_episode(planner)  # Each report is another course of the same first round.
    return deploy(market, planner.plan(shown_to(planner, market), seed))


def _sweep(planner: Planner, market: Market, seed: int, side: str, index: int) -> Participant:
    is_buyer = side == "ES"
    reports = market.bids if is_buyer else market.asks
    truth = float(reports[index])

    def outcome(report: float) -> tuple[float, float | None]:
        changed = with_report(reports, index, report)
        lied = market._replace(bids=changed) if is_buyer else market._replace(asks=changed)
        plan, stops, _, _ = _deployed(planner, lied, seed)
        own = plan.contracts[:, int(is_buyer)] == index
        tasks = stops["tasks"][own]
        if not tasks.sum():
            return 0.0, None
        prices = settle(planner, lied, plan, seed)
        price = float(
            np.average((prices.payments if is_buyer else prices.rewards)[own], weights=tasks)
        )
        return float(tasks.sum() * (truth - price if is_buyer else price - truth)), price

    utility, price = outcome(truth)
    return Participant(side, truth, utility, [outcome(truth * lie)[0] for lie in LIES], price)
