"""Plots, the HTML report, CSV tables and TensorBoard runs."""
