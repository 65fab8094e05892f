"""An episode's state, and the driver that takes it through its steps. It asks no method."""
