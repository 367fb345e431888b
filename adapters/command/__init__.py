"""A simulator that is a separate program, run in a fresh folder for each trial."""
