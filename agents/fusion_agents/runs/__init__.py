"""Runs and curves on disk: what was asked for, what is stored, and how a run goes on."""
