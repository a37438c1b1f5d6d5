"""From a problem to a table: decomposition, time stepping and verification."""
