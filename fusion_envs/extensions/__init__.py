"""The shipped extensions. Each file uses only public names, so it can be copied as a start."""
