"""Pilots: where each swarm flies in a step, in a scenario with flight."""
