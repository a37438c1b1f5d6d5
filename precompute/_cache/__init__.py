"""Solved tables and unfinished solves, kept on disk under a fingerprint of their inputs."""
