"""The online stage: human and machine users compete for servers and UAVs."""
