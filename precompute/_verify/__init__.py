"""Try to break a table by simulation."""
