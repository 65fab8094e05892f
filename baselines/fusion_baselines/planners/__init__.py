"""Planners: from a round's market to routes and contracts."""
