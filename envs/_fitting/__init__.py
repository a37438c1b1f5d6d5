"""Measure how an environment differs from a model, and cover that with disturbances."""
