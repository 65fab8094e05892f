"""Demand forecasts: what a forecaster sees, Pro-LNN, and the cache in front of them."""
