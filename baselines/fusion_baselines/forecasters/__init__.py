"""The rivals of Pro-LNN, and the training of all neural forecasters."""
