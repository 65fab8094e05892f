"""Prices and who gains from them. Prices change no allocation, so they wait until asked for."""

from typing import NamedTuple

import numpy as np

from fusion_envs.core.errors import InputError
from fusion_envs.core.private import shown_to
from fusion_envs.core.records import FLOAT, checked_array
from fusion_envs.model.trading.deployment import deploy
from fusion_envs.model.trading.market import Market
from fusion_envs.model.trading.plan import Plan, Prices


class Utilities(NamedTuple):
    servers: np.ndarray
    """Eq. 1, for each ES."""
    pairs: np.ndarray
    """Eq. 2, for each AP."""
    auctioneer: float
    """Eq. 3."""


def settle(planner: object, market: Market, plan: Plan, seed: int) -> Prices:
    """The planner's own prices, or else the midpoint of ask and bid."""
    pricing_rule = getattr(planner, "settle", None)
    if pricing_rule:
        prices = pricing_rule(shown_to(planner, market), shown_to(planner, plan), seed)
        return _checked_prices(prices, len(plan.contracts))
    pairs, sites = plan.contracts[:, 0], plan.contracts[:, 1]
    midpoint = (market.asks[pairs] + market.bids[sites]) / 2
    return Prices(payments=midpoint, rewards=midpoint.copy())


def _checked_prices(prices: Prices, contracts: int) -> Prices:
    if not isinstance(prices, Prices):
        raise InputError(f"settle() must return Prices, not {type(prices).__name__}.")
    payments = checked_array("A side of Prices", prices.payments, FLOAT, contracts)
    rewards = checked_array("A side of Prices", prices.rewards, FLOAT, contracts)
    if not np.isfinite(payments + rewards).all():
        raise InputError("settle() returned NaN or infinity.")
    return Prices(payments, rewards)


def utilities(market: Market, plan: Plan, prices: Prices) -> Utilities:
    """Everyone's utility at their true values and costs. The three sum to Eq. 4."""
    stops = deploy(market, plan).stops
    pairs, sites = plan.contracts[:, 0], plan.contracts[:, 1]
    billed_tasks = stops["tasks"]
    saved = billed_tasks * (market.sites["price"][sites] - prices.payments)
    earned = billed_tasks * prices.rewards - stops["cost"]
    return Utilities(
        servers=np.bincount(sites, weights=saved, minlength=len(market.sites)),
        pairs=np.bincount(pairs, weights=earned, minlength=len(market.fleet)),
        auctioneer=float(billed_tasks @ (prices.payments - prices.rewards)),
    )
