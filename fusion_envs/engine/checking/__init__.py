"""Refusals and warnings about what a user has set up."""
