"""Schedulers: from a slot's problem to each user's choice."""
