"""One module for each command. Each imports torch and matplotlib only when it runs."""
