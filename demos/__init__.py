"""Policies, the viewer, plots and the training example."""
