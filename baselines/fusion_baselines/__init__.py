"""Reference policies. Use them by name, or make one of these to change its settings."""

from fusion_baselines.allocators.least_cost import LeastCost
from fusion_baselines.allocators.lyapunov import Lyapunov
from fusion_baselines.exact.full_information import full_information_bound
from fusion_baselines.exact.hindsight import hindsight_bound
from fusion_baselines.exact.planner import MilpPlanner
from fusion_baselines.exact.scheduler import MilpScheduler
from fusion_baselines.pilots.mpc import Mpc
from fusion_baselines.planners.lookahead import Lookahead
from fusion_baselines.planners.off_aic2 import OffAic2
from fusion_baselines.planners.posted_price import PostedPrice
from fusion_baselines.planners.reserve import Reserve
from fusion_baselines.schedulers.pg_brd import PgBrd
from fusion_baselines.schedulers.seat_price import SeatPrice
from fusion_baselines.schedulers.swap import Swap

__all__ = [
    "LeastCost",
    "Lookahead",
    "Lyapunov",
    "MilpPlanner",
    "MilpScheduler",
    "Mpc",
    "OffAic2",
    "PgBrd",
    "PostedPrice",
    "Reserve",
    "SeatPrice",
    "Swap",
    "full_information_bound",
    "hindsight_bound",
]
