"""Episodes, the driver of a step, rollouts, and the seams where methods plug in."""
