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
    own_rule = getattr(planner, "settle", None)
    if own_rule:
        prices = own_rule(shown_to(planner, market), shown_to(planner, plan), seed)
        return _checked_prices(prices, len(plan.contracts))
    midpoint = (market.asks[plan.contracts[:, 0]] + market.bids[plan.contracts[:, 1]]) / 2
    return Prices(midpoint, midpoint.copy())


def _checked_prices(prices: Prices, contracts: int) -> Prices:
    if not isinstance(prices, Prices):
        raise InputError(f"settle() must return Prices, not {type(prices).__name__}.")
    payments, rewards = (checked_array("A side of Prices", p, FLOAT, contracts) for p in prices)
    if not np.isfinite(payments + rewards).all():
        raise InputError("settle() returned NaN or infinity.")
    return Prices(payments, rewards)


def utilities(market: Market, plan: Plan, prices: Prices) -> Utilities:
    """Everyone's utility at their true values and costs. The three sum to Eq. 4."""
    stops = deploy(market, plan).stops
    pairs, sites, tasks = plan.contracts[:, 0], plan.contracts[:, 1], stops["tasks"]
    saved = tasks * (market.sites["price"][sites] - prices.payments)
    earned = tasks * prices.rewards - stops["cost"]
    return Utilities(
        np.bincount(sites, saved, len(market.sites)),
        np.bincount(pairs, earned, len(market.fleet)),
        float(tasks @ (prices.payments - prices.rewards)),
    )
