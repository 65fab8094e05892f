"""The scenario and the paper's rules, without files, policies or environment APIs."""
