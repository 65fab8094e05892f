"""Demand traces: the series that decide where users gather."""
