"""One agent that decides for all the agents of a PettingZoo environment."""
