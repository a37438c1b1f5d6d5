"""Short programs to copy, each for a simulator or a model that was not written for this package."""
