"""Demand traces: the series that decide where users gather."""

from fusion_envs.data.loading import TraceLike, load_and_report
from fusion_envs.data.options import TraceOptions
from fusion_envs.data.synthetic import builtin_trace
from fusion_envs.data.trace import SPLITS, matches
from fusion_envs.data.writing import write_trace
