"""A car explores a room that it has never seen, and updates its table as its map grows."""
