"""Turn the unsafe condition into a level function, which is at most zero on the target."""
