"""Rollouts as tidy tables, for `--log` and for replays."""
