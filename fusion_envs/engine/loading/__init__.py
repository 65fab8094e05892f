"""Finding a scenario or a method by its name, its file or its import path."""
