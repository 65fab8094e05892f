"""Experiments: a file of scenarios and methods, split into jobs that are run once each."""
