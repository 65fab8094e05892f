"""The networks, in plain PyTorch. They know features and actions, but no algorithm."""
