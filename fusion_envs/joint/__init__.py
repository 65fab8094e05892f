"""The joint stage: users with device queues, and the swarms that serve them, choose together."""
