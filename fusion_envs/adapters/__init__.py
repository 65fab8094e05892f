"""A policy from any trainer as a scheduler, planner, pilot or allocator.

Each adapter takes an SB3 model, a torch module, or a function `(observations, masks) -> actions`
of arrays with a row for each agent. A module is called on the observations alone. It answers with a
score for each action, of which the best open one is taken, or with continuous actions.
A module or function with a memory of its own needs `start_episode()`, as any method does.

A policy that was trained on `Central` gets one row, the flat observation. An SB3 model that still
has its environment shows that. For any other, pass that environment, or its like, as `central`.
"""
