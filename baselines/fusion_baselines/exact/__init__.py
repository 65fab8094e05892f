"""Exact solvers and upper bounds, on HiGHS."""
