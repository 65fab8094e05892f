"""The bridge to Stable-Baselines3: our stages as its environments, and buffers and callbacks."""
