"""A system, its grid and its unsafe set, described by expressions."""
