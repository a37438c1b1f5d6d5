"""The fast solver: tabulate the dynamics, then step every subsystem back in time."""
