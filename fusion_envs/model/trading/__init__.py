"""The market of a round: requests, plans, what they cost and what they pay."""
