"""Tables of values, and their files."""
