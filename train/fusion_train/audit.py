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
_NOTABLE_GAIN = 0.05
"""A participant is a gainer if a lie adds more than this share to its truthful utility."""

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
    """Either "ES" or "AP"."""
    truth: float
    """The true bid of an ES, or the true ask of an AP."""
    truthful_utility: float
    lying_utilities: list[float]
    """The utility under each of `LIES`."""
    price: float | None
    """The mean price of a billed seat when truthful, or None without a contract."""

    @property
    def regret(self) -> float:
        """What the best lie would have added to the utility."""
        gain = max(self.lying_utilities) - self.truthful_utility
        return gain if gain > _TOLERANCE else 0.0


class MarketAudit(NamedTuple):
    metrics: dict[str, float]
    """Regret is absent where it is positive but the market has no welfare to compare it with."""
    participants: list[Participant]


def audit_market(planner: Planner, market: Market, seed: int) -> MarketAudit:
    """Settle the truthful market, and then let each participant in turn try every lie.

    An AP's utility is that of the paper's proofs: billed seats × (reward - true ask).
    """
    deployment = _deployed(planner, market, seed)
    plan = deployment.plan
    prices = settle(planner, market, plan, seed)
    earned = utilities(market, plan, prices)
    pairs, sites, _ = plan.contracts.T
    overcharged = np.count_nonzero(prices.payments > market.bids[sites] + _TOLERANCE)
    underpaid = np.count_nonzero(prices.rewards < market.asks[pairs] - _TOLERANCE)
    welfare = deployment.planned_welfare

    participants = []
    for site in np.flatnonzero(market.requests["demand"]):
        participants.append(_try_lies(planner, market, seed, "ES", int(site)))
    for pair in range(len(market.fleet)):
        participants.append(_try_lies(planner, market, seed, "AP", pair))

    metrics = {
        "gainers": _share_of_gainers(participants),
        "deficit": float(earned.auctioneer < -_TOLERANCE),
        "ir_violations": float(overcharged + underpaid),
        "winning_pairs": float(len(set(pairs))),
        "losing_pairs": float(np.count_nonzero(earned.pairs < -_TOLERANCE)),
        "planned_welfare": welfare,
    }
    return MarketAudit(metrics | _regret_metrics(participants, welfare), participants)


def summarise(audits: Sequence[MarketAudit]) -> dict[str, Any]:
    """The figures of `fusion audit`, over all the audited markets."""

    def all_of(name: str) -> list[float]:
        return [audit.metrics[name] for audit in audits if name in audit.metrics]

    winners = sum(all_of("winning_pairs"))
    mean_regrets = all_of("mean_regret")
    return {
        "markets": len(audits),
        "deficit_markets": int(sum(all_of("deficit"))),
        "ir_violations": int(sum(all_of("ir_violations"))),
        "mean_regret": fmean(mean_regrets) if mean_regrets else None,
        "max_regret": max(all_of("max_regret"), default=None),
        "regret_undefined": int(sum(all_of("regret_undefined"))),
        "gainers": fmean(all_of("gainers")),
        "losing_pair_ratio": sum(all_of("losing_pairs")) / winners if winners else 0.0,
        "planned_welfare": fmean(all_of("planned_welfare")),
    }


def _share_of_gainers(participants: list[Participant]) -> float:
    if not participants:
        return 0.0
    return fmean(
        participant.regret > _NOTABLE_GAIN * participant.truthful_utility
        for participant in participants
    )


def _regret_metrics(participants: list[Participant], welfare: float) -> dict[str, float]:
    """The mean and the largest regret, as shares of the planned `welfare`."""
    regrets = [participant.regret for participant in participants]
    if not any(regrets):
        return {"regret_undefined": 0.0, "mean_regret": 0.0, "max_regret": 0.0}
    if welfare <= 0:
        return {"regret_undefined": 1.0}
    return {
        "regret_undefined": 0.0,
        "mean_regret": fmean(regrets) / welfare,
        "max_regret": max(regrets) / welfare,
    }


def _deployed(planner: Planner, market: Market, seed: int) -> Deployment:
    # Every report replays the same first round, so the planner must forget the previous one.
    start_episode(planner)
    return deploy(market, planner.plan(shown_to(planner, market), seed))


def _try_lies(planner: Planner, market: Market, seed: int, side: str, index: int) -> Participant:
    """Run the market with one participant's true report, and again with each of its lies."""
    is_buyer = side == "ES"
    reports = market.bids if is_buyer else market.asks
    truth = float(reports[index])

    def utility_and_price(report: float) -> tuple[float, float | None]:
        changed = with_report(reports, index, report)
        reported = market._replace(bids=changed) if is_buyer else market._replace(asks=changed)
        deployment = _deployed(planner, reported, seed)
        pairs, sites, _ = deployment.plan.contracts.T
        is_party = (sites if is_buyer else pairs) == index
        billed_seats = deployment.stops["tasks"][is_party]
        if not billed_seats.sum():
            return 0.0, None
        settlement = settle(planner, reported, deployment.plan, seed)
        prices = settlement.payments if is_buyer else settlement.rewards
        price = float(np.average(prices[is_party], weights=billed_seats))
        margin = truth - price if is_buyer else price - truth
        return float(billed_seats.sum() * margin), price

    truthful_utility, truthful_price = utility_and_price(truth)
    lying_utilities = []
    for lie in LIES:
        utility, _ = utility_and_price(truth * lie)
        lying_utilities.append(utility)
    return Participant(
        side=side,
        truth=truth,
        truthful_utility=truthful_utility,
        lying_utilities=lying_utilities,
        price=truthful_price,
    )
