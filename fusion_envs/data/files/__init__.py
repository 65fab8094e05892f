"""Reading the tables that users bring: traces, sites and travel times."""
