"""A step: its tasks and links, who is admitted, and how the tasks run."""
