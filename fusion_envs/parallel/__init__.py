"""What the stages with many agents share: a batch on arrays, and its PettingZoo view."""
