"""What several tests share: scenarios, second statements of the rules, and the recordings."""
