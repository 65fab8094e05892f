"""An episode's state, and the driver that takes it through its steps. Nothing here asks a method."""
