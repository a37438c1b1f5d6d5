"""Split a system into subsystems, from its state dependency graph and its target."""
