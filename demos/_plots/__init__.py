"""Matplotlib pictures of tables. `plot.plot` is the way in."""
